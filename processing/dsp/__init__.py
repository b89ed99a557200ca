"""From passband samples to complex baseband, and resampling."""
