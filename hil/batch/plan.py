"""Share out the inputs into pieces of work."""

import bisect
import dataclasses
import itertools
import math
import os
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tankbench.datasets.archive import Part, Sequence
from tankbench.processing.dsp.pieces import CONTEXT_FRAMES, hydrophone_numbers, pieces
from tankbench.processing.errors import InputError
from tankbench.processing.settings import Settings
from tankbench.processing.waveform.frame import Frame

from ..results.wording import POINT
from .descriptions import distinct_names, kind_of
from .keys import piece_key
from .origin import Origin, label_campaigns, read_origin

# A frame on a file's very first sample may be measured this many resolution cells early.
_EARLY_CELLS = 1.37


@dataclass(frozen=True)
class Piece:
    """The frames that start from ``start_s`` to ``stop_s`` in one file, or one stretch of it.

    ``sequence`` is that stretch, as its part ``index``, with the neighbours that its frames can
    reach. ``frames`` are the descriptions to try. The part begins ``position_s`` into unbroken
    recording number ``chain``, which may span many files.
    """

    sequence: Sequence
    index: int
    frames: tuple[Frame, ...]
    start_s: float
    stop_s: float
    key: str
    chain: int
    position_s: float

    @property
    def part(self) -> Part:
        return self.sequence.parts[self.index]

    @property
    def offset_s(self) -> float:
        """Where the part begins within the sequence."""
        before = sum(part.length for part in self.sequence.parts[: self.index])
        return before / self.sequence.sample_rate_hz

    @property
    def span_s(self) -> tuple[float, float]:
        """The times within the part itself that the piece covers."""
        duration_s = self.part.length / self.sequence.sample_rate_hz
        return max(self.start_s, 0.0), min(self.stop_s, duration_s)

    @property
    def margin_s(self) -> float:
        """How far into a neighbouring file a frame may start, and still be received."""
        return min(frame.duration_s for frame in self.frames) / 4

    def starts_in_file(self, start_s: float) -> bool:
        """Whether a frame measured at ``start_s`` begins within the part."""
        early_s = _EARLY_CELLS / self.frames[0].bandwidth_hz
        return 0 <= start_s + early_s < self.part.length / self.sequence.sample_rate_hz


@dataclass
class Input:
    """One file: the pieces that cover it, or the ``error`` that keeps it from being processed.

    ``descriptions`` has its pieces' frames by name. ``columns`` go into each of its rows.
    """

    source: str
    part: Part
    sequence: Sequence
    descriptions: dict[str, Frame]
    notes: tuple[str, ...] = ()
    origin: Origin = field(default_factory=Origin)
    columns: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    pieces: list[Piece] = field(default_factory=list)

    @property
    def duration_s(self) -> float:
        return self.part.length / (self.sequence.sample_rate_hz or math.inf)

    def locate(self, start_s: float) -> tuple[Piece, float]:
        """The piece with the frame of a row's ``start_s``, and that time within its sequence."""

        def ends_after(piece: Piece) -> bool:
            return start_s < piece.part.offset_s + piece.span_s[1]

        piece = next(filter(ends_after, self.pieces), self.pieces[-1])
        return piece, piece.offset_s + start_s - piece.part.offset_s


def source_name(path: Path) -> str:
    """A path as tables show it: with forward slashes, and with bytes that are no text escaped."""
    return os.fsencode(path.as_posix()).decode("utf-8", "backslashreplace")


def plan_inputs(
    sequences: Iterable[Sequence],
    descriptions: Mapping[str, Frame],
    settings: Settings,
    override: bool = False,
    piece_s: float | None = None,
    campaign: Mapping[str, Any] | None = None,
) -> list[Input]:
    """An ``Input`` for each file of ``sequences``, in their order."""
    shared: dict[Frame, Frame] = {}  # a campaign's captures then share one copy of their symbols
    inputs: list[Input] = []
    own_frames = []
    chains = itertools.count()
    for sequence in sequences:
        files = {
            part.path: Input(source_name(part.path), part, sequence, {**descriptions}, part.notes)
            for part in sequence.parts
        }
        inputs += files.values()
        first = files[sequence.parts[0].path]
        try:
            if sequence.error:
                raise InputError(sequence.error)
            if sequence.format == "capture" and (own := _read_capture(first, override, campaign)):
                first.descriptions = {own.name or "capture": shared.setdefault(own, own)}
                own_frames.append(first)
            if not first.descriptions:
                raise InputError("it carries no frame; give its description with --frame.")
            count = len(hydrophone_numbers(sequence.channels, settings.hydrophones))
        except InputError as error:
            for file in files.values():
                file.error = str(error)
            continue
        frames = tuple(first.descriptions.values())
        for unbroken in sequence.split_at_gaps():
            for path, piece in _cut(unbroken, next(chains), frames, count, settings, piece_s):
                files[path].pieces.append(piece)
    label_campaigns([(file.part.path, file.origin, file.columns) for file in inputs])
    _separate_unlike(inputs, own_frames)
    return inputs


def _read_capture(file: Input, override: bool, campaign: Mapping[str, Any] | None) -> Frame | None:
    """Take in its metadata, and return its own frame if that is to be used and was not given."""
    with file.sequence.open() as capture:
        file.origin, file.columns = read_origin(capture.metadata, campaign)
        own = capture.frame
    if own is None or (override and file.descriptions):
        return None
    if same := {name: frame for name, frame in file.descriptions.items() if frame == own}:
        file.descriptions = same
        return None
    if file.descriptions:
        file.notes += (
            "Decoded with its own frame, not the one given; --override-frame changes that.",
        )
    return own


def _separate_unlike(inputs: list[Input], captures: list[Input]) -> None:
    """Rename captures' own frames where one row of the summary would pool different kinds."""
    kinds: dict[Frame, Hashable] = {}
    by_name: dict[str, dict[Hashable, Frame]] = defaultdict(dict)
    at_point = defaultdict(set)
    for file in inputs:
        point = [pair for pair in file.columns.items() if pair[0].startswith(POINT)]
        point = [pair for pair in point if pair[0] != f"{POINT}repeat"]
        for name, frame in file.descriptions.items():
            kind = kinds.get(frame) or kinds.setdefault(frame, kind_of(frame))
            by_name[name].setdefault(kind, frame)
            at_point[name, frozenset(point)].add(kind)
    renamed = {
        (name, kind): own
        for name in {name for (name, _), found in at_point.items() if len(found) > 1}
        for kind, own in zip(
            by_name[name], distinct_names(name, list(by_name[name].values())), strict=True
        )
    }
    for file in captures:
        ((name, frame),) = file.descriptions.items()
        file.descriptions = {renamed.get((name, kinds[frame]), name): frame}


def _cut(
    sequence: Sequence,
    chain: int,
    frames: tuple[Frame, ...],
    hydrophones: int,
    settings: Settings,
    piece_s: float | None,
) -> Iterator[tuple[Path, Piece]]:
    """The pieces of a sequence that has no gap, each with the path of its file."""
    longest, rate_hz = max(frames, key=lambda frame: frame.duration_s), sequence.sample_rate_hz
    # Workers, on this machine or another, need not share our working folder.
    parts = [dataclasses.replace(part, path=part.path.absolute()) for part in sequence.parts]
    starts = [0, *itertools.accumulate(part.length for part in parts)]
    reach = ((max(CONTEXT_FRAMES) + 1) * longest.duration_s + 1) * rate_hz
    for number, part in enumerate(sequence.parts):
        # Only the parts near enough to matter, so that no change further off redoes the piece.
        first = max(bisect.bisect_right(starts, starts[number] - reach) - 1, 0)
        last = bisect.bisect_left(starts, starts[number + 1] + reach)
        near, index = dataclasses.replace(sequence, parts=tuple(parts[first:last])), number - first
        for span in pieces(part.length / rate_hz, hydrophones, longest, piece_s):
            key = piece_key(near, (index, *span), frames, settings)
            yield part.path, Piece(near, index, frames, *span, key, chain, starts[number] / rate_hz)
