"""Where samples come from and live: captures, recorder formats and channel models."""
