"""The projector, motion and noise."""
