"""What can go wrong with an instrument."""


class InstrumentError(Exception):
    """An instrument failed or refused; the message says which, and what to do."""
