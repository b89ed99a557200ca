"""Error-correcting codes: encoding for the transmitter, and soft decoding."""
