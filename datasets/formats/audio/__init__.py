"""WAV, AIFF and FLAC, and what recorders write beside the samples."""
