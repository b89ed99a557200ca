"""Files that follow one another without a gap, read as one. See docs/recordings.md."""

import dataclasses
import datetime as dt
import itertools
import os
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.errors import ConfigError, InputError

from .formats import ReadOptions, Recording, open_recording
from .formats.options import checked_options
from .formats.recording import PiecedRecording, Provenance
from .formats.timing.gaps import DAY_S, DRIFT, JITTER_S, Gap, segments_of
from .formats.timing.names import Stamp, time_from_name

_FOLDER_DATES = ("%Y-%m-%d", "%Y_%m_%d", "%Y%m%d", "%Y/%m/%d", "%Y-%m", "%Y/%m")


@dataclass(frozen=True)
class Part:
    """One file of a sequence, or one stretch of a file that has gaps.

    Parameters
    ----------
    path : Path
        The file.
    length : int
        Samples in each channel.
    start_utc : datetime or None
        When the first of them was taken.
    notes, gaps, provenance
        As for ``Recording``.
    first : int
        The sample of the file at which the part begins.
    offset_s : float
        The seconds from the file's first sample to that one, gaps included.
    """

    path: Path
    length: int
    start_utc: dt.datetime | None
    notes: tuple[str, ...] = ()
    gaps: tuple[Gap, ...] = ()
    provenance: Provenance = Provenance()  # noqa: RUF009 (it is frozen)
    first: int = 0
    offset_s: float = 0.0


@dataclass(frozen=True)
class Sequence:
    """Files that follow one another, or one file.

    Parameters
    ----------
    parts : tuple of Part
        The files, in the order of time.
    sample_rate_hz, channels, format, center_hz
        As for ``Recording``; the parts share them.
    options : ReadOptions
        How the files are read.
    error : str or None
        Why the file cannot be read.
    """

    parts: tuple[Part, ...]
    sample_rate_hz: float
    channels: int
    options: ReadOptions = ReadOptions()  # noqa: RUF009 (it is frozen)
    error: str | None = None
    format: str = ""
    center_hz: float | None = None
    # The scale, offset and code range that joined parts share.
    _scaling: tuple[Any, Any, Any] = dataclasses.field(default=(1.0, 0.0, None), repr=False)

    @property
    def length(self) -> int:
        """Samples in each channel of all parts together."""
        return sum(part.length for part in self.parts)

    def open(self) -> Recording:
        """The joined samples, or ``InputError``. A part is opened only when it is read."""
        if self.error:
            raise InputError(self.error)
        if len(self.parts) == 1 and not self.parts[0].first:
            recording = open_recording(self.parts[0].path, self.options)
            if not recording.gaps or recording.length == self.length:
                return recording
            recording.close()
        return _Joined(self)

    def split_at_gaps(self) -> list[Sequence]:
        """The same samples as sequences without a gap, whose parts may be stretches of files."""
        runs: list[list[Part]] = [[]]
        for part in self.parts:
            stretches = list(_stretches(part, self.sample_rate_hz))
            runs[-1].append(stretches[0])
            runs.extend([stretch] for stretch in stretches[1:])
        return [dataclasses.replace(self, parts=tuple(run)) for run in runs]


def _stretches(part: Part, sample_rate_hz: float) -> Iterator[Part]:
    if not part.gaps:
        yield part
        return
    for start, stop, offset_s, timed in segments_of(part.gaps, part.length, sample_rate_hz):
        known = part.start_utc if timed else None
        start_utc = known and known + dt.timedelta(seconds=offset_s)
        notes = () if start else part.notes
        yield Part(part.path, stop - start, start_utc, notes, (), part.provenance, start, offset_s)


class _Joined(PiecedRecording):
    def __init__(self, sequence: Sequence) -> None:
        first = sequence.parts[0]
        rate, channels = sequence.sample_rate_hz, sequence.channels
        super().__init__(first.path, sequence.format, rate, sequence.length, channels)
        self.center_hz, self.start_utc = sequence.center_hz, first.start_utc
        self.notes = tuple(f"{p.path.name}: {note}" for p in sequence.parts for note in p.notes)
        self.scale, self.offset, self.code_range = sequence._scaling
        self._sequence = sequence
        self._starts = [0, *itertools.accumulate(part.length for part in sequence.parts)]
        self._open: dict[int, Recording] = {}
        self.provenance = first.provenance
        if sequence.format == "SigMF" and not first.first:
            self.metadata = dict(self._part(0).metadata)
            self.metadata["sigmf_annotations"] = [
                annotation | {"core:sample_start": start + annotation["core:sample_start"]}
                for index, start in enumerate(self._starts[:-1])
                for annotation in self._part(index).metadata.get("sigmf_annotations", ())
            ]
        self.set_gaps(
            Gap(start + gap.index, gap.duration_s)
            for start, part in zip(self._starts, sequence.parts, strict=False)
            for gap in part.gaps
        )

    def _part(self, index: int) -> Recording:
        if index not in self._open:
            if len(self._open) > 1:
                self._open.pop(next(iter(self._open))).close()
            part = self._sequence.parts[index]
            recording = open_recording(part.path, self._sequence.options)
            now = recording.sample_rate_hz, recording.channels
            shrunk = recording.length < part.first + part.length
            if shrunk or now != (self.sample_rate_hz, self.channels):
                recording.close()
                raise InputError(f"{part.path}: changed while it was being read; run again.")
            self._open[index] = recording
        return self._open[index]

    def _piece(self, index: int, start: int, stop: int) -> NDArray[Any]:
        first = self._sequence.parts[index].first
        return self._part(index).read_codes(first + start, first + stop)

    def verify(self) -> bool:
        verified = [self._part(index).verify() for index in range(len(self._sequence.parts))]
        return all(verified)

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()


@dataclass(frozen=True)
class _Dated:
    """A file that may have neighbours. ``duration_s`` includes its gaps."""

    alone: Sequence
    start_utc: dt.datetime
    duration_s: float
    resolution_s: float
    cut_short: bool
    sample_count: int | None = None  # where the format defines it as running on from file to file

    @property
    def slack_s(self) -> float:
        return min(DRIFT * self.duration_s + JITTER_S, 0.25)

    def gap_s(self, following: _Dated) -> float:
        return (following.start_utc - self.start_utc).total_seconds() - self.duration_s


def as_paths(paths: Any) -> list[Path]:
    """One path or several, as a list."""
    try:
        return [Path(paths)] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))
    except TypeError:
        raise ConfigError(f"{paths!r:.80} is no path; give one, or a list of them.") from None


def plan_sequences(
    paths: Iterable[str | os.PathLike[str]], options: ReadOptions | None = None, join: bool = True
) -> list[Sequence]:
    """Group recordings into sequences, without reading more of them than their timing needs.

    Parameters
    ----------
    paths : iterable of path-like
        The recordings, as ``scan`` lists them.
    options : ReadOptions, optional
        What the files do not say of themselves.
    join : bool
        Join files that one recorder wrote, if each starts where the last one ends.

    Returns
    -------
    list of Sequence
        Every path is in exactly one. They are in the order of their first files in ``paths``.
    """
    options = checked_options(options)
    order = {path: index for index, path in enumerate(dict.fromkeys(as_paths(paths)))}
    alone: dict[Path, Sequence] = {}
    counted: dict[Hashable, list[tuple[int, Sequence]]] = defaultdict(list)
    dated: dict[Hashable, list[_Dated]] = defaultdict(list)
    for path in order:
        try:
            with open_recording(path, options) as recording:
                alone[path] = file = _alone(recording, path, options)
                if not join or recording.format == "capture":
                    continue
                signal = file.sample_rate_hz, file.channels, file.center_hz, file._scaling
                kind = signal, recording.read_codes(0, 0).dtype, path.suffix.lower()
                if recording.sample_count is not None:
                    letters = re.sub(r"[\W\d_]", "", path.stem)
                    counted[path.absolute().parent, letters, kind].append(
                        (recording.sample_count, file)
                    )
                named, _ = time_from_name(path, options.time_pattern, options.time_zone)
                if named and (timed := _dated(recording, file)):
                    dated[_recorder(path, named), kind].append(timed)
        except InputError as error:
            alone[path] = Sequence((Part(path, 0, None),), 0.0, 0, options, str(error))
    joined = [run for files in counted.values() for run in _by_count(files) if run.parts[1:]]
    taken = {part.path for sequence in joined for part in sequence.parts}
    for files in dated.values():
        free = [file for file in files if file.alone.parts[0].path not in taken]
        free.sort(key=lambda file: file.start_utc)
        joined += [_merged(run) for run in _runs(free) if run]
    taken = {part.path for sequence in joined for part in sequence.parts}
    sequences = joined + [file for path, file in alone.items() if path not in taken]
    return sorted(sequences, key=lambda sequence: order[sequence.parts[0].path])


def _alone(recording: Recording, path: Path, options: ReadOptions) -> Sequence:
    about = recording.start_utc, recording.notes, recording.gaps, recording.provenance
    parts = (Part(path, recording.length, *about),)
    signal = recording.sample_rate_hz, recording.channels
    scaling = _plain(recording.scale), _plain(recording.offset), _plain(recording.code_range)
    return Sequence(parts, *signal, options, None, recording.format, recording.center_hz, scaling)


def _plain(value: Any) -> Any:
    """``value`` with tuples for arrays, so that it can be compared."""
    return tuple(map(_plain, value)) if isinstance(value, tuple | np.ndarray) else value


def unused_options(options: ReadOptions, sequences: Iterable[Sequence]) -> list[str]:
    """A sentence for each of ``options`` that had no effect on any of ``sequences``."""
    readable = [part for s in sequences if not s.error for part in s.parts]
    return options.unused(p.provenance.options for p in readable) if readable else []


def _dated(recording: Recording, alone: Sequence) -> _Dated | None:
    last = recording.segments[-1]
    if recording.start_utc is None or not last.timed:
        return None
    duration_s = last.offset_s + (last.stop - last.start) / recording.sample_rate_hz
    # A format with a field for the start time does not round it as a name does.
    resolution_s = recording.stamp.resolution_s if recording.stamp else 0.0
    count = recording.sample_count if recording.format == "SigMF" else None
    return _Dated(alone, recording.start_utc, duration_s, resolution_s, recording.cut_short, count)


def _recorder(path: Path, named: Stamp) -> Hashable:
    """What the names of one recorder's files have in common. It may start a folder every day."""
    folder = path.absolute().parent.as_posix()
    for spelling in _FOLDER_DATES:
        folder = re.sub(rf"(?<!\d){named.moment:{spelling}}(?!\d)", "*", folder)
    return folder, os.path.splitext(named.rest_of_name)[0]  # noqa: PTH122 (a pattern, not a path)


def _by_count(files: list[tuple[int, Sequence]]) -> Iterator[Sequence]:
    """Join files whose count of samples runs on exactly, as in a BWF take that was split.

    Tracks that were recorded together have the same counts, and are told apart by their names.
    """
    ends: dict[int, list[list[Part]]] = defaultdict(list)
    runs: list[tuple[Sequence, list[Part]]] = []
    day = round(DAY_S * files[0][1].sample_rate_hz)
    for count, file in sorted(files, key=lambda each: _in_order(*each)):
        (part,) = file.parts
        waiting = ends[count % day] if count else []
        same_day = [run for run in waiting if not _is_days_later(part, run[-1], file)]
        run = max(same_day, key=lambda run: _shared_numbers(run[-1].path, part.path), default=None)
        if run is None:
            runs.append((file, run := []))
        else:
            waiting.remove(run)
            # A later file's time of day may be that of the whole take.
            part = dataclasses.replace(part, start_utc=_end_utc(run[-1], file))
        run.append(part)
        ends[(count + part.length) % day].append(run)
    return (dataclasses.replace(file, parts=tuple(run)) for file, run in runs)


def _end_utc(part: Part, file: Sequence) -> dt.datetime | None:
    duration = dt.timedelta(seconds=part.length / file.sample_rate_hz)
    return part.start_utc and part.start_utc + duration


def _is_days_later(part: Part, before: Part, file: Sequence) -> bool:
    """Whether ``part`` is of a later day, into which a count since midnight also runs on."""
    end = _end_utc(before, file)
    # SigMF counts only the samples that were stored, so a pause shows in its times alone.
    most_s = 1.0 if file.format == "SigMF" else DAY_S / 2
    return bool(end and part.start_utc and (part.start_utc - end).total_seconds() > most_s)


def _in_order(count: int, file: Sequence) -> tuple[dt.date, int]:
    start = file.parts[0].start_utc
    # The count starts again at the recorder's midnight, whatever its zone.
    since = dt.timedelta(seconds=count / file.sample_rate_hz % DAY_S - DAY_S / 2)
    return (start - since).date() if start else dt.date.min, count


def _shared_numbers(first: Path, second: Path) -> int:
    numbers = (re.findall(r"\d+", path.stem) for path in (first, second))
    return sum(one == other for one, other in zip(*numbers, strict=False))


def _exact(file: _Dated, following: _Dated) -> bool:
    return abs(file.gap_s(following)) <= file.slack_s


def _possible(file: _Dated, following: _Dated) -> bool:
    """Whether the gap that the names show could be due to their rounding alone."""
    if (
        following.sample_count
        and following.sample_count != (file.sample_count or 0) + file.alone.length
    ):
        return False
    if _exact(file, following):
        return True
    # A file that was cut short has lost its end, however little that may be.
    rounding_s = 0 if file.cut_short else min(file.resolution_s, 1.0) - DRIFT * file.duration_s
    return following.start_utc > file.start_utc and abs(file.gap_s(following)) < rounding_s


def _split(files: list[_Dated], linked: Callable[[_Dated, _Dated], bool]) -> Iterator[list[_Dated]]:
    run = files[:1]
    for file, following in itertools.pairwise(files):
        if not linked(file, following):
            yield run
            run = []
        run.append(following)
    yield run


def _one_clock(run: list[_Dated]) -> bool:
    """Whether one true start time explains all the names. Rounding never adds up; gaps do."""
    window_s = min(run[0].resolution_s, 1.0)
    early_s, late_s = 0.0, window_s
    for file, following in itertools.pairwise(run):
        gap_s, drift_s = file.gap_s(following), DRIFT * file.duration_s
        early_s = max(early_s - gap_s - drift_s, 0.0)
        late_s = min(late_s - gap_s + drift_s, window_s)
        if late_s - early_s <= 2 * drift_s and not _exact(file, following):
            return False
    return True


def _runs(files: list[_Dated]) -> Iterator[list[_Dated]]:
    for run in _split(files, _possible):
        # Where gaps add up, the names cannot say which boundary hides one: trust only exact ones.
        yield from [run] if _one_clock(run) else _split(run, _exact)


def _merged(run: list[_Dated]) -> Sequence:
    parts = list(run[0].alone.parts)
    for file, following in itertools.pairwise(run):
        (part,) = following.alone.parts
        if not _exact(file, following):
            note = (
                f"Joined to the file before it, taking the {file.gap_s(following):+.3f} s between "
                "them for rounding in their names."
            )
            part = dataclasses.replace(part, notes=(*part.notes, note))
        parts.append(part)
    return dataclasses.replace(run[0].alone, parts=tuple(parts))
