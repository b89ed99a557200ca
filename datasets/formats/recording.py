"""What every format gives: samples on demand, and what is known about them."""

import bisect
import contextlib
import dataclasses
import datetime as dt
import errno
import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.dsp.source import MAX_CHANNELS, ArraySource
from tankbench.processing.errors import ConfigError, InputError
from tankbench.processing.waveform.frame import Frame

from .options import MAX_RATE_HZ
from .timing.gaps import MAX_GAPS, Gap, Segment, segments_of
from .timing.names import Stamp

_PIECE_VALUES = 1 << 20
# The libraries behind the formats raise all of these on damaged files.
_DAMAGE = (
    *(OSError, RuntimeError, ValueError, LookupError, TypeError, AttributeError),
    *(ArithmeticError, EOFError, MemoryError, SyntaxError, struct.error, zlib.error),
)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading ``path`` into an ``InputError`` that names it."""
    try:
        yield
    except ConfigError as error:
        raise InputError(f"{path}: {error}") from None
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path}: no such file; check the path.") from None
    except _DAMAGE as error:
        # The system refused, as a drive that has gone away does. A wild offset gives EINVAL.
        if isinstance(error, OSError) and error.errno not in (None, 0, errno.EINVAL):
            name, why = error.filename or path, os.strerror(error.errno or 0)
            raise InputError(f"{name}: cannot be read ({why}).") from None
        if isinstance(error, MemoryError):
            raise InputError(f"{path}: needs more memory to read than there is.") from None
        reason = str(error).strip("'\". ")[:200] or type(error).__name__
        raise damaged(path, reason) from error


def damaged(path: Path, reason: str) -> InputError:
    """The error for a file that is not what its format promises."""
    return InputError(f"{path}: is damaged ({reason}); restore it from another copy.")


@dataclasses.dataclass(frozen=True)
class Provenance:
    """How a file was read. The words are for people; what needs attention is in ``notes``.

    Attributes
    ----------
    variable : str or None
        The array that was taken for the signal.
    rate_source, start_source : str or None
        Where the sample rate and the start time came from, such as "the file name".
    utc_assumed : bool
        Neither the file nor the user said which zone the start time is in.
    left_out : tuple of str
        The columns that are no hydrophones, each with the reason.
    options : tuple of str
        The fields of ``ReadOptions`` that had an effect.
    """

    variable: str | None = None
    rate_source: str = "the header"
    start_source: str | None = None
    utc_assumed: bool = False
    left_out: tuple[str, ...] = ()
    options: tuple[str, ...] = ()


class DigitizerPart(NamedTuple):
    """One digitizer's samples, when they begin, and by how much its clock runs fast."""

    samples: Recording
    start_s: float
    clock_ppm: float = 0.0


class Recording:
    """An open recording: a context manager, and a source of samples for the receiver.

    ``open_recording`` makes one. ``read`` gives code x ``scale`` + ``offset``: volts for a
    capture, ±1 at full scale for integer audio, and the stored numbers for arrays and text.

    Parameters
    ----------
    path : Path
        The file.
    format : str
        The name of its format, such as "WAV".
    sample_rate_hz : float
        Samples a second in each channel.
    length, channels : int
        The stored samples in each channel, and the number of channels.

    Attributes
    ----------
    center_hz : float or None
        The frequency that complex baseband was mixed down from; None for real passband.
    start_utc : datetime or None
        When the first sample was taken.
    gaps : tuple of (index, duration_s)
        The samples before which time went unrecorded, and how many seconds; None if the file
        does not say, as between pings. ``read`` runs straight across them: see ``segments``.
    frame : Frame or None
        The frame that a capture carries.
    notes : tuple of str
        Repairs, guesses and contradictions that the user should know of.
    provenance : Provenance
        Where the signal, the rate and the start time came from.
    metadata : dict
        What else the file says of itself.
    """

    center_hz: float | None = None
    start_utc: dt.datetime | None = None
    frame: Frame | None = None
    notes: tuple[str, ...] = ()
    scale: Any = 1.0
    offset: Any = 0.0
    code_range: tuple[Any, Any] | None = None
    # True where the file stops short of what the recorder meant to write.
    cut_short: bool = False
    # True where, beyond that, samples are known to be missing from its end.
    truncated: bool = False
    gaps: tuple[Gap, ...] = ()
    provenance: Provenance = Provenance()
    # The start time as the file spells it, from which ``start_utc`` is worked out.
    stamp: Stamp | None = None
    # A recorder's running count at the first sample, by which split files are joined.
    sample_count: int | None = None
    # True where the channels are named as I and Q in turn.
    named_iq: bool = False
    # True where I and Q are exchanged as they are read, which turns the spectrum the other way up.
    swap_iq: bool = False
    # Each digitizer's own samples, where several made the recording.
    parts: tuple[DigitizerPart, ...] = ()

    def __init__(
        self, path: Path, format: str, sample_rate_hz: float, length: int, channels: int
    ) -> None:
        if not 1 <= channels <= MAX_CHANNELS:
            raise InputError(
                f"{path}: claims {channels} channels; the limits are 1 and {MAX_CHANNELS}."
            )
        if not 1 <= sample_rate_hz <= MAX_RATE_HZ:
            raise InputError(
                f"{path}: claims a sample rate of {sample_rate_hz:g} Hz; the limits are 1 and "
                f"{MAX_RATE_HZ:g} Hz."
            )
        if length <= 0:
            raise InputError(f"{path}: holds no samples.")
        self.path, self.format = path, format
        self.sample_rate_hz = float(sample_rate_hz)
        self.length, self.channels = int(length), int(channels)
        self.metadata: dict[str, Any] = {}
        self.resources = contextlib.ExitStack()

    @property
    def duration_s(self) -> float:
        """The seconds of stored samples, without any gaps."""
        return self.length / self.sample_rate_hz

    @property
    def segments(self) -> list[Segment]:
        """The stretches without a gap: samples ``start`` to ``stop``, from ``offset_s``."""
        return segments_of(self.gaps, self.length, self.sample_rate_hz)

    @property
    def clip_levels(self) -> tuple[NDArray[np.float32], NDArray[np.float32]] | None:
        """[channels] the lowest and highest values that ``read`` can give, if they are known."""
        if self.code_range is None:
            return None
        ends = np.array([np.broadcast_to(code, self.channels) for code in self.code_range])
        levels = self._scaled(ends).real
        return levels.min(axis=0), levels.max(axis=0)

    def read(self, start: int = 0, stop: int | None = None) -> NDArray[Any]:
        """Read a stretch of samples.

        Parameters
        ----------
        start, stop : int
            The first sample and the one after the last; by default all.

        Returns
        -------
        ndarray [stop - start, channels]
            float32, or complex64 for baseband.
        """
        return self._scaled(self.read_codes(start, self.length if stop is None else stop))

    def read_codes(self, start: int, stop: int) -> NDArray[Any]:
        """[stop - start, channels] the numbers as the file stores them."""
        if not 0 <= start <= stop <= self.length:
            raise IndexError(f"{self.path} has samples 0 to {self.length}, not {start} to {stop}.")
        with reading(self.path):
            codes = self._codes(int(start), int(stop))
            return 1j * codes.conj() if self.swap_iq else codes

    def spans(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, int]]:
        """(start, stop) of consecutive pieces of a few megabytes."""
        stop = self.length if stop is None else stop
        step = _PIECE_VALUES // self.channels
        return ((first, min(first + step, stop)) for first in range(start, stop, step))

    def verify(self) -> bool:
        """Check the file's checksums, raising ``InputError``; False if its format has none."""
        return False

    def set_gaps(self, gaps: Iterable[Gap]) -> None:
        """Keep those of ``gaps`` that lie between two of the stored samples."""
        inside = {gap.index: gap for gap in gaps if 0 < gap.index < self.length}
        if len(inside) > MAX_GAPS:
            raise InputError(
                f"{self.path}: has {len(inside)} gaps or pings; the limit is {MAX_GAPS}. Save it "
                "as several files."
            )
        self.gaps = tuple(inside[index] for index in sorted(inside))

    def state_scale(self, scales: Sequence[float], offsets: Sequence[float] = (0.0,)) -> None:
        """Take each channel's stated factor and offset, by which its numbers become volts."""
        self.scale, self.offset = (
            own[0] if len(set(own)) == 1 else np.array(own) for own in (scales, offsets)
        )

    def record(self, *options: str, **provenance: Any) -> None:
        """Add to ``provenance``: ``options`` that had an effect, and its other fields."""
        used = tuple(sorted({*self.provenance.options, *options}))
        self.provenance = dataclasses.replace(self.provenance, options=used, **provenance)

    def mark_truncated(self, promised_s: float | None) -> None:
        """Note that the file ends early, or (None) that its header was left without a length."""
        self.cut_short, self.truncated = True, promised_s is not None
        if promised_s is None:
            note = f"The header was never finalised; the {self.duration_s:g} s present are read."
        else:
            note = f"The file is truncated: it holds {self.duration_s:g} of {promised_s:g} s."
        self.notes += (note,)

    def _codes(self, start: int, stop: int) -> NDArray[Any]:
        """A new array, which the caller may change."""
        raise NotImplementedError

    def _scaled(self, codes: NDArray[Any]) -> NDArray[Any]:
        paired = codes.dtype.kind == "c"
        with np.errstate(over="ignore", invalid="ignore"):
            kind = np.complex64 if paired else np.float32
            values: NDArray[Any] = codes.astype(kind, order="C", copy=False)
            if np.any(self.scale != 1):
                values *= self._factor(self.scale)
            if np.any(self.offset != 0):
                values += self._factor(self.offset) * (1 + 1j if paired else 1)
        return values

    @staticmethod
    def _factor(values: Any) -> Any:
        # NumPy is several times slower with a short row than with one number.
        row = np.asarray(values, np.float32).ravel()
        return row[0] if (row == row[0]).all() else row

    def close(self) -> None:
        """Release the file."""
        self.resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        size = f"{self.length} x {self.channels} at {self.sample_rate_hz:g} Hz"
        return f"<Recording {self.path}: {self.format}, {size}>"


class PiecedRecording(Recording):
    """Pieces end to end: files, pings or blocks of text. ``_starts`` ends with the length."""

    _starts: list[int]

    def _piece(self, index: int, start: int, stop: int) -> NDArray[Any]:
        """A new array of one piece's codes, counted from its own first sample."""
        raise NotImplementedError

    def _codes(self, start: int, stop: int) -> NDArray[Any]:
        index = min(bisect.bisect_right(self._starts, start), len(self._starts) - 1) - 1
        parts: list[NDArray[Any]] = []
        while not parts or self._starts[index] < stop:
            first, last = self._starts[index : index + 2]
            parts.append(self._piece(index, max(start, first) - first, min(stop, last) - first))
            index += 1
        return np.concatenate(parts) if parts[1:] else parts[0]


class MemoryRecording(Recording):
    """``codes`` [n] or [n, channels], in their own type, to be written as any recording is."""

    def __init__(
        self, path: Path, codes: NDArray[Any], rate_hz: float, center_hz: float | None = None
    ) -> None:
        if codes.dtype.kind not in "iufc" or not codes.size:
            raise ConfigError(f"samples holds {codes.size} of {codes.dtype}; give some numbers.")
        source = ArraySource(codes, rate_hz, center_hz)
        super().__init__(path, "array", source.sample_rate_hz, source.length, source.channels)
        self._array, self.center_hz = codes.reshape(self.length, self.channels), center_hz

    def _codes(self, start: int, stop: int) -> NDArray[Any]:
        return self._array[start:stop].copy()
