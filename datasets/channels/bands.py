"""The refusal of a frame whose band was not measured."""

from tankbench.processing.errors import ConfigError
from tankbench.processing.waveform.frame import Frame


def refuse_uncovered(frame: Frame, low_hz: float, high_hz: float, what: str) -> None:
    """Raise unless ``what``, which holds from ``low_hz`` to ``high_hz``, covers the frame."""
    lowest_hz, highest_hz = frame.occupied_hz
    if lowest_hz < low_hz * (1 - 1e-9) or highest_hz > high_hz * (1 + 1e-9):
        raise ConfigError(
            f"{what} covers {max(low_hz, 0):g} to {high_hz:g} Hz, but the frame's band is "
            f"{lowest_hz:g} to {highest_hz:g} Hz. Move center_hz and bandwidth_hz inside it, "
            "or use a measurement of that band."
        )
