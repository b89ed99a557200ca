"""What is sent: the frame, its symbols, its preamble and its passband waveform."""
