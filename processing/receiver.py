"""The whole receiver: from samples to scored frames.

`scored_frames` is the only way through. `receive` and every command are views of its results.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .coding.payload import unpacked
from .consistency.choice import choose_description, description_scores
from .consistency.mismatch import Mismatch
from .consistency.payload import likeliest_constellation, likeliest_waveform
from .demod.methods import run_method
from .demod.registry import check_methods
from .demod.result import Demodulation, NotApplicable
from .dsp.source import ArraySource, Source
from .errors import ConfigError, suggest
from .metrics import achievable_rate_bps, decode, information_errors, packet_in, score
from .reception import Found, Reception
from .settings import Settings, checked_settings
from .sync.front_end import Survey, scan, whole_recording
from .sync.monitors import drive_monitors
from .waveform.frame import Frame, checked_frame


class MethodResult(NamedTuple):
    """One method's ``output`` and its ``figures``, or else the ``error`` that it ended in."""

    output: Demodulation | None
    figures: dict[str, Any]
    error: BaseException | None = None


def _figures(output: Demodulation, frame: Frame) -> dict[str, Any]:
    """The scores, under their names in frames.csv; those that need known data may be absent."""
    figures = dict(vars(score(output.soft, frame)))
    packets, codec = frame.crc or frame.payload_bytes, frame.codec
    if not (figures["bits"] or packets or codec):
        return figures
    plain = frame.alphabet.constant_modulus and not (packets or codec or frame.waveform)
    if plain and not figures["bit_errors"]:
        # Every LLR would have the right sign, and they cost as much as demodulating does.
        return figures | {"achievable_rate_bps": frame.data_bits / frame.duration_s}
    llrs = output.llr(frame)
    if figures["bits"]:
        figures["achievable_rate_bps"] = achievable_rate_bps(llrs, frame)
    llrs = llrs if output.decoder_llrs is None else output.decoder_llrs
    if codec and (frame.info_sent < 0).any():
        figures["parity_ok"] = codec.meets_checks(llrs[frame.bit_mask])
    if (known := (frame.info_sent >= 0).any()) or frame.crc:
        decoded = decode(llrs, frame)
        if known:
            figures["info_bits"], figures["info_bit_errors"] = information_errors(decoded, frame)
        if frame.crc:
            figures["crc_ok"] = unpacked(decoded, frame.crc, frame.payload_bytes).crc_ok
    return figures


@dataclass(frozen=True)
class ScoredFrame:
    """A frame that was found, synchronised and checked, and is demodulated on demand.

    Attributes
    ----------
    found : Found
    frame : Frame
        The description that fits it best, with whatever that says of the symbols sent.
    settings : Settings
    mismatch : Mismatch or None
        How the signal contradicts even that description.
    check_error : Exception or None
        What kept the check from finishing. The frame then stands as it was found.
    monitors : tuple of int
        The channels that look like a drive monitor. They were left out, unless they were asked for
        by number or no other channel heard the frame.
    """

    found: Found
    frame: Frame
    settings: Settings
    mismatch: Mismatch | None = None
    check_error: Exception | None = None
    monitors: tuple[int, ...] = ()

    def outcome(
        self, method: str, settings: Settings | None = None, *, scored: bool = True
    ) -> MethodResult:
        """Run and score one method, with the frame's own settings or other ``settings`` for it."""
        if self.found.reception is None:
            return MethodResult(None, {})
        try:
            output = run_method(self.found.reception, method, settings or self.settings)
            return MethodResult(output, _figures(output, self.frame) if scored else {})
        except (Exception, SystemExit) as error:  # a user's method can raise anything
            return MethodResult(None, {}, error)


def scored_frames(
    source: Source,
    frames: Sequence[Frame],
    settings: Settings,
    span_s: tuple[float, float] | None = None,
    *,
    check: bool = True,
    on_survey: Callable[[Survey], None] | None = None,
) -> Iterator[ScoredFrame]:
    """Every frame in ``source``, in order of time. Each is found and synchronised once.

    Parameters
    ----------
    source : Source
    frames : sequence of Frame
        The descriptions that a frame may have. The front end and the methods get only their pilots.
    settings : Settings
    span_s : (float, float), optional
        Only the frames that are detected between these times; by default all, piece by piece.
    check : bool
        Whether to check each frame against its description, and choose among several.
    on_survey : callable, optional
        Is given what each piece held, frames or not.
    """
    for span in [span_s] if span_s else whole_recording(source, frames, settings):
        detected, survey = scan(source, frames, settings, *span)
        if on_survey:
            on_survey(survey)
        for candidates in detected:
            scored = _described(candidates, frames, settings, check)
            yield _without_monitors(scored, source, frames, check)


def _described(
    candidates: list[Found], frames: Sequence[Frame], settings: Settings, check: bool
) -> ScoredFrame:
    described = [frames[one.description].as_received(one.blocks) for one in candidates]
    found = list(zip(candidates, described, strict=True))
    grids = [(one, frame) for one, frame in found if not frame.waveform]
    scored = _checked(grids, settings, check) if grids else None
    if scored and (len(grids) == len(found) or not scored.mismatch):
        return scored
    return ScoredFrame(*likeliest_waveform([pair for pair in found if pair[1].waveform]), settings)


def _checked(found: list[tuple[Found, Frame]], settings: Settings, check: bool) -> ScoredFrame:
    pairs = [(one.reception, frame) for one, frame in found]
    index, mismatch, failure = 0, None, None
    try:
        if check:
            scores = description_scores(pairs)
            index = max(scores, key=scores.__getitem__, default=0)
            if settings.check:
                index, mismatch = choose_description(pairs, settings, scores)
            if len(pairs) > 1 and not mismatch:
                index = likeliest_constellation(pairs, index, settings)
    except Exception as error:  # the check's fault must not cost a frame its figures
        failure = error
    return ScoredFrame(*found[index], settings, mismatch, failure)


def _without_monitors(
    scored: ScoredFrame, source: Source, frames: Sequence[Frame], check: bool
) -> ScoredFrame:
    """The frame as the water gave it, if a drive monitor was recorded beside the hydrophones."""
    reception, settings = scored.found.reception, scored.settings
    if reception is None or not (monitors := drive_monitors(reception)):
        return scored
    if settings.hydrophones is None:
        others = tuple(n for n in range(1, source.channels + 1) if n not in monitors)
        rest, start_s = replace(settings, hydrophones=others), scored.found.start_s
        span_s = start_s - scored.frame.duration_s / 4, start_s + scored.frame.duration_s * 3 / 4
        if candidates := next(scan(source, frames, rest, *span_s)[0], None):
            scored = replace(_described(candidates, frames, rest, check), settings=settings)
    return replace(scored, monitors=monitors)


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
        """[*symbol_shape, log2 Q] every symbol's decided bits; ``bit_mask`` picks the data."""
        frame, result = self._demodulation(method)
        return frame.alphabet.to_bits(frame.alphabet.nearest(result.soft))

    def llr(self, method: str) -> NDArray[np.float64]:
        """[*symbol_shape, log2 Q] each bit's log-likelihood ratio, positive for 0."""
        frame, result = self._demodulation(method)
        return result.llr(frame)

    def decode(self, method: str) -> NDArray[np.uint8]:
        """[bits] the information, through the frame's code; with no code, the data bits."""
        frame, result = self._demodulation(method)
        return decode(result.for_decoder(frame), frame)

    def payload(self, method: str) -> tuple[bytes, bool | None]:
        """The decoded bytes without their CRC, and whether that holds; None with no CRC."""
        frame, result = self._demodulation(method)
        return packet_in(result.for_decoder(frame), frame)

    def _demodulation(self, method: str) -> tuple[Frame, Demodulation]:
        if self.reception is None:
            raise ValueError(f"this frame was not decoded: its status is {self.status!r}.")
        if method not in self.soft:
            remedy = self.skipped.get(method) or suggest(str(method), self.soft)
            raise _NotRunError(f"method {method!r} was not run on this frame. {remedy}")
        details, soft = self.details.get(method), self.soft[method]
        # A caller may have put other symbols into ``soft``.
        own = details is not None and details.soft is soft
        return self.reception.frame, details if details and own else Demodulation(soft)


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
    frame = checked_frame(frame)
    source, settings = ArraySource(samples, sample_rate_hz, center_hz), checked_settings(settings)
    check_methods(settings.methods)
    return [_result(one) for one in scored_frames(source, [frame], settings, check=False)]


def _result(scored: ScoredFrame) -> FrameResult:
    details, skipped = {}, {}
    for method in scored.settings.methods:
        outcome = scored.outcome(method, scored=False)
        if isinstance(outcome.error, NotApplicable):
            skipped[method] = str(outcome.error)
        elif outcome.error:
            raise outcome.error
        elif outcome.output:
            details[method] = outcome.output
    found, soft = scored.found, {method: result.soft for method, result in details.items()}
    return FrameResult(found.status, found.start_s, found.reception, soft, details, skipped)
