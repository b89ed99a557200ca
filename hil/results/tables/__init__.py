"""The table of frames and its summary."""
