"""Files of named arrays, and which of their arrays is the signal."""
