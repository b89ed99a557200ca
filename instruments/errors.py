"""What can go wrong with an instrument."""

from tankbench import TankbenchError

__all__ = ["InstrumentError", "LinkError", "MissedTriggerError", "RefusedError"]


class InstrumentError(TankbenchError):
    """An instrument failed or refused; the message says which, and what to do."""


class RefusedError(InstrumentError, ValueError):
    """A setting is wrong, unsafe or beyond the model. Trying again cannot help."""


class LinkError(InstrumentError):
    """A timeout, a lost connection or a garbled reply. The next call reconnects."""


class MissedTriggerError(InstrumentError):
    """The digitizer was armed but recorded nothing."""
