"""The connected bench: its session, its ranges and its check."""
