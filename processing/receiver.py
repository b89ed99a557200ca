"""The whole receiver on an array."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import checks
from .demod.methods import run_method
from .demod.registry import check_methods
from .demod.result import Demodulation, NotApplicable
from .dsp.source import ArraySource
from .errors import ConfigError, suggest
from .metrics import decode
from .settings import Settings, checked_settings
from .sync.front_end import Found, receptions
from .sync.reception import Reception
from .waveform.frame import Frame


@dataclass(frozen=True)
class FrameResult:
    """One frame, as each method demodulated it.

    Attributes
    ----------
    status : str
        "ok", or what was wrong, as in frames.csv.
    start_s : float
        When the frame's main arrival begins, from the first sample.
    reception : Reception or None
        None if the recording lacks some of the frame's blocks; ``soft`` is then empty.
    soft : dict of complex arrays
        Each method's soft symbols, of the frame's ``symbol_shape``.
    details : dict of Demodulation
        The same with their reliability and the method's notes.
    skipped : dict of str
        The reason, for each method that does not take this kind of frame.
    """

    status: str
    start_s: float
    reception: Reception | None
    soft: dict[str, NDArray[np.complex128]]
    details: dict[str, Demodulation] = field(default_factory=dict, repr=False)
    skipped: dict[str, str] = field(default_factory=dict)

    @property
    def doppler(self) -> float:
        """The time scale that was removed."""
        return self.reception.doppler if self.reception else math.nan

    @property
    def snr_db(self) -> float:
        """The estimated in-band SNR."""
        return self.reception.snr_db if self.reception else math.nan

    def bits(self, method: str) -> NDArray[np.uint8]:
        """[*symbol_shape, log2 Q] every symbol's decided bits; ``data_mask`` picks the data."""
        frame, result = self._demodulation(method)
        return frame.alphabet.to_bits(frame.alphabet.nearest(result.soft))

    def llr(self, method: str) -> NDArray[np.float64]:
        """[*symbol_shape, log2 Q] each bit's log-likelihood ratio, positive for 0."""
        frame, result = self._demodulation(method)
        return result.llr(frame)

    def decode(self, method: str) -> NDArray[np.uint8]:
        """[bits] the information, through the frame's code; with no code, the data bits."""
        frame, result = self._demodulation(method)
        return decode(result.llr(frame), frame)

    def _demodulation(self, method: str) -> tuple[Frame, Demodulation]:
        if self.reception is None:
            raise ValueError(f"this frame was not decoded: its status is {self.status!r}.")
        if method not in self.soft:
            remedy = self.skipped.get(method) or suggest(str(method), self.soft)
            raise _NotRunError(f"method {method!r} was not run on this frame. {remedy}")
        return self.reception.frame, self.details.get(method) or Demodulation(self.soft[method])


class _NotRunError(ConfigError, KeyError):
    """A method that is missing from a result, like a key from a dict."""

    __str__ = ConfigError.__str__  # a KeyError would quote its message


def receive(
    samples: ArrayLike,
    sample_rate_hz: float,
    frame: Frame,
    settings: Settings | None = None,
    *,
    center_hz: float | None = None,
) -> list[FrameResult]:
    """Find and demodulate every frame in an array of samples.

    Parameters
    ----------
    samples : array [n] or [n, hydrophones]
        Real passband, or complex baseband around ``center_hz``, in any unit.
    sample_rate_hz : float
    frame : Frame
        What was sent. Only its layout and pilots are used.
    settings : Settings, optional
    center_hz : float, optional
        The frequency that complex samples were mixed down from.

    Returns
    -------
    list of FrameResult
        In order of time.

    Examples
    --------
    >>> from tankbench import Frame, propagate, score
    >>> frame = Frame(seed=1)
    >>> heard = propagate(frame, {"doppler": 1e-3, "snr_db": 30})
    >>> (result,) = receive(heard.samples, heard.sample_rate_hz, frame, Settings(["psfft"]))
    >>> result.status, score(result.soft["psfft"], frame).bit_errors
    ('ok', 0)
    """
    checks.instance("frame", frame, Frame, ", such as load_frame returns")
    source, settings = ArraySource(samples, sample_rate_hz, center_hz), checked_settings(settings)
    check_methods(settings.methods)
    return [_demodulated(found, settings) for found in receptions(source, frame, settings)]


def _demodulated(found: Found, settings: Settings) -> FrameResult:
    details, skipped = {}, {}
    if found.reception:
        for method in settings.methods:
            try:
                details[method] = run_method(found.reception, method, settings)
            except NotApplicable as reason:
                skipped[method] = str(reason)
    soft = {method: result.soft for method, result in details.items()}
    return FrameResult(found.status, found.start_s, found.reception, soft, details, skipped)
