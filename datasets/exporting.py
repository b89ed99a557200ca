"""Write a recording, or a frame's waveform, as WAV or SigMF. See docs/recordings.md."""

import contextlib
import datetime as dt
import errno
import hashlib
import io
import os
import tarfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tankbench import __version__
from tankbench.processing import checks
from tankbench.processing.errors import ConfigError
from tankbench.processing.waveform.frame import Frame

from .atomic import replacing
from .formats import Recording
from .formats.audio import wav
from .formats.opener import SIGMF_SUFFIXES, files_behind, files_of
from .formats.recording import MemoryRecording
from .formats.sigmf_file import UNTIMED_GAP, cut_annotations
from .formats.timing.gaps import Segment

__all__ = ["export_recording", "export_waveform"]

_MAX_WAV_BYTES = 2**32 - 4096
_MAX_SILENCE_BYTES = 1 << 30
_EXTENSION = {"name": "tankbench", "version": "1.0.0", "optional": True}


@dataclass(frozen=True)
class _Stretch:
    """Samples ``start`` to ``stop``, as ``bits``-bit integers or (0) floats."""

    recording: Recording
    start: int
    stop: int
    bits: int
    # What to multiply read() by to get integers; None where the stored codes serve as they are.
    gain: float | None = None

    @property
    def segments(self) -> list[Segment]:
        """The recording's segments, cut to this stretch."""
        rate = self.recording.sample_rate_hz
        return [
            Segment(first, last, offset_s + (first - start) / rate, timed)
            for start, stop, offset_s, timed in self.recording.segments
            if (first := max(start, self.start)) < (last := min(stop, self.stop))
        ]

    @property
    def gaps_s(self) -> list[float | None]:
        """The lengths of the gaps between those segments."""
        return [gap_s for index, gap_s in self.recording.gaps if self.start < index < self.stop]

    def pieces(self, segment: Segment | None = None) -> Iterator[NDArray[Any]]:
        """Floats, or integers at the top of a 16- or 32-bit word: all, or those of a segment."""
        word = 16 if self.bits == 16 else 32
        for span in self.recording.spans(*(segment[:2] if segment else (self.start, self.stop))):
            if not self.bits:
                yield self.recording.read(*span)
                continue
            if self.gain is None:
                codes = self.recording.read_codes(*span)
            else:
                values = np.nan_to_num(self.recording.read(*span), posinf=0, neginf=0)
                codes = np.rint(values.astype(float) * self.gain)
            yield codes.astype(f"<i{word // 8}") << word - self.bits


def export_waveform(
    frame: Frame,
    out: str | os.PathLike[str],
    sample_rate_hz: float,
    *,
    bits: int | None = None,
    overwrite: bool = False,
) -> tuple[str, ...]:
    """Write the passband waveform of a frame, with a peak of 1.

    Parameters
    ----------
    frame : Frame
        What to send.
    out, bits, overwrite
        As for ``export_recording``.
    sample_rate_hz : float
        The rate of the waveform; more than twice its highest frequency.

    Returns
    -------
    tuple of str
        Notes on what was changed.
    """
    from tankbench.processing.waveform.transmitter import transmit

    waveform = MemoryRecording(Path(), transmit(frame, sample_rate_hz), sample_rate_hz)
    return export_recording(waveform, out, bits=bits, overwrite=overwrite)


def export_recording(
    recording: Recording,
    out: str | os.PathLike[str],
    *,
    start_s: float = 0.0,
    duration_s: float | None = None,
    bits: int | None = None,
    overwrite: bool = False,
) -> tuple[str, ...]:
    """Write a recording as WAV or SigMF, in pieces and without resampling.

    SigMF keeps the start time, gaps and annotations. In WAV, silence fills the gaps.

    Parameters
    ----------
    recording : Recording
        An open recording.
    out : path-like
        NAME.wav, NAME.sigmf-meta (with NAME.sigmf-data beside it) or the archive NAME.sigmf.
    start_s, duration_s : float, optional
        The seconds to write, counted from the first sample with any gaps; by default all.
    bits : {16, 24, 32}, optional
        Write integers, with the peak at full scale. By default integer audio keeps its codes,
        and anything else becomes 32-bit floats in the units of ``read``.
    overwrite : bool
        Replace files that exist.

    Returns
    -------
    tuple of str
        Notes on what was changed.
    """
    checks.instance("recording", recording, Recording)
    out = Path(out)
    suffix = out.suffix.lower()
    if suffix not in SIGMF_SUFFIXES | {".wav"}:
        raise ConfigError(f"{out}: end the name in .wav, .sigmf-meta (a pair of files) or .sigmf.")
    _check_free(files_of(out), files_behind(recording.path), overwrite)
    if recording.center_hz is not None and (suffix == ".wav" or bits):
        raise ConfigError(f"{recording.path}: is complex baseband; export it as SigMF, in floats.")
    if suffix == ".wav" and recording.sample_rate_hz > wav.MAX_RATE_HZ:
        raise ConfigError(f"WAV cannot hold a rate of {recording.sample_rate_hz:g} Hz; use SigMF.")
    stretch = _stretch(recording, start_s, duration_s, bits)
    if recording.format == "SigMF":
        recording.verify()  # or damaged samples would be given a new, valid checksum
    notes = []
    if stretch.gain is not None:
        gain = stretch.gain / 2 ** (stretch.bits - 1)
        notes.append(f"The samples were multiplied by {gain:.6g}, to put the peak at full scale.")
    out.parent.mkdir(parents=True, exist_ok=True)
    if suffix != ".wav":
        _write_sigmf(stretch, out)
        return tuple(notes)
    rate = round(recording.sample_rate_hz)
    silences = _silences(stretch)
    _write_wav(stretch, out, rate, silences)
    if silences:
        notes.append(
            f"WAV holds no gaps, so {sum(silences) / rate:g} s of silence fill them. SigMF keeps "
            "them as they are."
        )
    if cut_annotations(recording, stretch.start, stretch.stop):
        notes.append("WAV holds no annotations; SigMF keeps them.")
    if abs(error := rate / recording.sample_rate_hz - 1) > 1e-12:
        notes.append(
            f"WAV holds whole rates only: {recording.sample_rate_hz:.10g} Hz became {rate} Hz, "
            f"which reads as a Doppler scale of {error:+.2g}. SigMF keeps the exact rate."
        )
    return tuple(notes)


def _check_free(outputs: list[Path], inputs: list[Path], overwrite: bool) -> None:
    for path in filter(Path.exists, outputs):
        if any(source.exists() and path.samefile(source) for source in inputs):
            raise ConfigError(f"{path}: is the input; give the export another name.")
        if not overwrite:
            raise ConfigError(f"{path}: exists; give --overwrite to replace it, or another name.")


def _stretch(
    recording: Recording, start_s: float, duration_s: float | None, bits: int | None
) -> _Stretch:
    rate, segments = recording.sample_rate_hz, recording.segments

    def first_from(time_s: float) -> int:
        for first, last, offset_s, _ in segments:
            if (index := first + max(round((time_s - offset_s) * rate), 0)) < last:
                return index
        return recording.length

    last_s = max(offset_s + (last - first - 1) / rate for first, last, offset_s, _ in segments)
    start, stop = first_from(checks.number("start", start_s, 0, last_s)), recording.length
    if duration_s is not None:
        count = round(checks.number("duration", duration_s, 1 / rate, 1e9) * rate)
        stop = first_from((round(start_s * rate) + count) / rate)
        if stop <= start:
            raise ConfigError(f"{recording.path}: has a gap for all of that time; see 'info'.")
    own = 0
    if recording.read_codes(0, 0).dtype.kind == "i" and recording.code_range is not None:
        for width in (16, 24, 32):
            half = 2 ** (width - 1)
            fits = np.all(recording.code_range[0] == -half) and np.all(recording.offset == 0)
            own = width if fits and np.all(recording.scale == 1 / half) else own
    if bits in (None, own):
        return _Stretch(recording, start, stop, own)
    checks.choice("bits", bits, [16, 24, 32])
    floats = _Stretch(recording, start, stop, 0).pieces()
    peak = max(float(np.abs(piece[np.isfinite(piece)]).max(initial=0)) for piece in floats)
    width = int(bits or 0)
    return _Stretch(recording, start, stop, width, (2 ** (width - 1) - 1) / (peak or 1))


def _silences(stretch: _Stretch) -> list[int]:
    """The samples of silence that stand for each gap."""
    recording, gaps_s = stretch.recording, stretch.gaps_s
    counts = [round(gap_s * recording.sample_rate_hz) for gap_s in gaps_s if gap_s and gap_s > 0]
    if len(counts) < len(gaps_s) or 4 * recording.channels * sum(counts) > _MAX_SILENCE_BYTES:
        raise ConfigError(
            f"{recording.path}: has gaps that are too long, or of unknown length, for silence to "
            "fill in a WAV. Export it as SigMF, or take one stretch with --start and --duration."
        )
    return counts


def _write_wav(stretch: _Stretch, out: Path, rate: int, silences: list[int]) -> None:
    import soundfile

    from .formats.audio.compressed import native_name

    channels = stretch.recording.channels
    size = (stretch.stop - stretch.start + sum(silences)) * channels * (stretch.bits or 32) // 8
    subtype = f"PCM_{stretch.bits}" if stretch.bits else "FLOAT"
    container = "WAV" if size < _MAX_WAV_BYTES else "RF64"
    with replacing(out) as temporary:
        temporary.touch()  # so that a folder that cannot be written gives the system's reason
        try:
            with soundfile.SoundFile(
                native_name(temporary), "w", rate, channels, subtype, format=container
            ) as file:
                for segment, silence in zip(stretch.segments, [0, *silences], strict=True):
                    for first, last in stretch.recording.spans(0, silence):
                        file.write(np.zeros((last - first, channels), np.int16))
                    for piece in stretch.pieces(segment):
                        file.write(piece)
        # libsndfile hides the reason, and soundfile only asserts that all was written.
        except soundfile.LibsndfileError, AssertionError:
            raise OSError(errno.EIO, "could not be written in full") from None


def _sigmf_captures(stretch: _Stretch) -> Iterator[dict[str, Any]]:
    recording, segments = stretch.recording, stretch.segments
    for segment, gap_s in zip(segments, [0.0, *stretch.gaps_s], strict=True):
        capture: dict[str, Any] = {"core:sample_start": segment.start - stretch.start}
        if recording.center_hz is not None:
            capture["core:frequency"] = recording.center_hz
        if recording.start_utc is not None and segment.timed:
            start = recording.start_utc + dt.timedelta(seconds=segment.offset_s)
            capture["core:datetime"] = f"{start:%Y-%m-%dT%H:%M:%S.%fZ}"
        count = round((segment.offset_s - segments[0].offset_s) * recording.sample_rate_hz)
        if segments[1:] and count >= 0:
            capture["core:global_index"] = count
        yield capture | ({UNTIMED_GAP: True} if gap_s is None else {})


def _sigmf_meta(stretch: _Stretch, sha512: str) -> bytes:
    from sigmf import SigMFFile

    recording = stretch.recording
    kind = "f32" if not stretch.bits else "i16" if stretch.bits == 16 else "i32"
    # The source's credit and licence go with its samples, and its extensions with its annotations.
    inherited = recording.metadata.get("sigmf")
    if not isinstance(inherited, dict):  # a user's own entry of that name may be anything
        inherited = {}
    kept = ("core:author", "core:description", "core:license", "core:hw")
    core = {key: inherited[key] for key in kept if isinstance(inherited.get(key), str)}
    extensions = list(inherited.get("core:extensions") or ())
    if None in stretch.gaps_s and _EXTENSION not in extensions:
        extensions.append(_EXTENSION)
    core |= {
        "core:datatype": f"{'r' if recording.center_hz is None else 'c'}{kind}_le",
        "core:sample_rate": recording.sample_rate_hz,
        "core:num_channels": recording.channels,
        "core:recorder": f"tankbench {__version__}",
        "core:sha512": sha512,
    }
    sections = {
        "global": core | ({"core:extensions": extensions} if extensions else {}),
        "captures": list(_sigmf_captures(stretch)),
        "annotations": cut_annotations(recording, stretch.start, stretch.stop),
    }
    return f"{SigMFFile(metadata=sections).dumps()}\n".encode()


def _write_samples(stretch: _Stretch, path: Path) -> bytes:
    """Write the dataset, and return the metadata that describes it."""
    digest = hashlib.sha512()
    with path.open("wb") as file:
        for piece in stretch.pieces():
            data = piece.astype(piece.dtype.newbyteorder("<"), copy=False).tobytes()
            digest.update(data)
            file.write(data)
    return _sigmf_meta(stretch, digest.hexdigest())


def _write_sigmf(stretch: _Stretch, out: Path) -> None:
    if out.suffix.lower() != ".sigmf":
        data_path, meta_path = files_of(out)
        # The metadata takes its name last, so that it never describes absent samples.
        with replacing(meta_path) as meta_file, replacing(data_path) as data_file:
            meta_file.write_bytes(_write_samples(stretch, data_file))
        return
    with replacing(out) as temporary, contextlib.ExitStack() as stack:
        samples = temporary.with_suffix(".data.tmp")
        stack.callback(samples.unlink, missing_ok=True)
        meta = _write_samples(stretch, samples)
        archive = stack.enter_context(tarfile.open(temporary, "w", format=tarfile.PAX_FORMAT))
        member = tarfile.TarInfo(f"{out.stem}/{out.stem}.sigmf-meta")
        member.size = len(meta)
        archive.addfile(member, io.BytesIO(meta))
        archive.add(samples, f"{out.stem}/{out.stem}.sigmf-data")
