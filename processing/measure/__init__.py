"""The channel as a result: measured from a frame, or from a probe.

A measurement may use all that was sent. No receiver may, so nothing else in processing imports
this package, and a test holds it to that.
"""
