"""Samples that the recorder lost within a frame: finding them, and restoring the timeline.

After a dropout every block comes early. A postamble then seems to show motion, and a wrong scale
ruins all the blocks. The channel does not change, though, so consecutive blocks are coherent
everywhere but at the dropout, and the delay that makes the blocks on its two sides coherent again
is the time lost. Water that leaves no two blocks coherent hides a dropout, and causes no alarm.
"""
