"""Share out the inputs into pieces of work."""

import bisect
import contextlib
import dataclasses
import itertools
import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tankbench.datasets.archive import Part, Sequence
from tankbench.datasets.formats.opener import files_behind
from tankbench.processing.dsp.pieces import CONTEXT_FRAMES, hydrophone_numbers, pieces
from tankbench.processing.errors import InputError
from tankbench.processing.settings import Settings
from tankbench.processing.waveform.frame import Frame

from .keys import piece_key

_KEPT_METADATA = ("point", "instruments", "imported")


@dataclass(frozen=True)
class Piece:
    """The frames that start from ``start_s`` to ``stop_s`` in one file.

    ``sequence`` is that file, as its part ``index``, with the neighbours that its frames can reach.
    """

    sequence: Sequence
    index: int
    frame: Frame
    start_s: float
    stop_s: float
    key: str

    @property
    def part(self) -> Part:
        return self.sequence.parts[self.index]

    @property
    def offset_s(self) -> float:
        """Where the file begins within the sequence."""
        before = sum(part.length for part in self.sequence.parts[: self.index])
        return before / self.sequence.sample_rate_hz

    @property
    def span_s(self) -> tuple[float, float]:
        """The part of the file itself that the piece covers."""
        duration_s = self.part.length / self.sequence.sample_rate_hz
        return max(self.start_s, 0.0), min(self.stop_s, duration_s)

    @property
    def margin_s(self) -> float:
        """How far into a neighbouring file a frame may start, and still be received."""
        return self.frame.duration_s / 4

    def starts_in_file(self, start_s: float) -> bool:
        """A frame on a file's very first sample does, though it may be measured a little early."""
        early_s = 1.37 / self.frame.bandwidth_hz
        return 0 <= start_s + early_s < self.part.length / self.sequence.sample_rate_hz


@dataclass
class Input:
    """One file: the pieces that cover it, or the ``error`` that keeps it from being processed."""

    source: str
    part: Part
    sequence: Sequence
    frame: Frame | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    error: str | None = None
    pieces: list[Piece] = field(default_factory=list)

    @property
    def duration_s(self) -> float:
        return self.part.length / (self.sequence.sample_rate_hz or math.inf)


def source_name(path: Path) -> str:
    """A path as tables show it: with forward slashes, and with bytes that are no text escaped."""
    return os.fsencode(path.as_posix()).decode("utf-8", "backslashreplace")


def plan(
    sequences: Iterable[Sequence],
    frame: Frame | None,
    override: bool,
    settings: Settings,
    piece_s: float | None,
) -> list[Input]:
    """An ``Input`` for each file, in the order of the sequences."""
    frames: dict[Frame, Frame] = {}  # a campaign's captures then share one copy of their symbols
    inputs = []
    for sequence in sequences:
        files = [
            Input(source_name(p.path), p, sequence, frame, notes=p.notes) for p in sequence.parts
        ]
        inputs += files
        try:
            if sequence.error:
                raise InputError(sequence.error)
            if sequence.format == "capture":
                _read_capture(files[0], override)
            chosen = files[0].frame
            if chosen is None:
                raise InputError("it carries no frame; give its description with --frame.")
            chosen = frames.setdefault(chosen, chosen)
            count = len(hydrophone_numbers(sequence.channels, settings))
        except InputError as error:
            for file in files:
                file.error = str(error)
            continue
        for file, (near, index) in zip(files, _neighbourhoods(sequence, chosen), strict=True):
            file.frame = chosen
            spans = pieces(file.duration_s, count, chosen, piece_s)
            file.pieces = [
                Piece(near, index, chosen, *span, piece_key(near, (index, *span), chosen, settings))
                for span in spans
            ]
    _note_twins(inputs)
    return inputs


def _note_twins(inputs: list[Input]) -> None:
    """Say where a capture and a recording that it was imported from would both be counted."""
    recordings = defaultdict(list)
    for file in inputs:
        if file.pieces and file.sequence.format != "capture":
            recordings[file.part.path.name, file.part.length].append(file)
    for file in inputs:
        # Metadata is free, so a user's own may hold anything under this name.
        with contextlib.suppress(LookupError, TypeError, OSError):
            twins = [
                other.source
                for origin in file.metadata["imported"]["files"]
                for other in recordings[origin["name"], origin["samples"]]
                if origin["modified_ns"]
                in [path.stat().st_mtime_ns for path in files_behind(other.part.path)]
            ]
            if twins:
                file.notes += (
                    f"It was imported from {twins[0]}, which is an input too, so its frames are "
                    "counted twice; process either the captures or the recordings.",
                )


def _read_capture(file: Input, override: bool) -> None:
    with file.sequence.open() as capture:
        file.metadata = {k: v for k, v in capture.metadata.items() if k in _KEPT_METADATA}
        if capture.frame is None or (override and file.frame is not None):
            return
        if file.frame not in (None, capture.frame):
            file.notes += (
                "Decoded with its own frame, not the one given; --override-frame changes that.",
            )
        file.frame = capture.frame


def _neighbourhoods(sequence: Sequence, frame: Frame) -> Iterator[tuple[Sequence, int]]:
    """For each part, the parts near enough to matter, so that no change further off redoes it."""
    # Workers, on this machine or another, need not share our working folder.
    parts = [dataclasses.replace(part, path=part.path.absolute()) for part in sequence.parts]
    starts = [0, *itertools.accumulate(part.length for part in parts)]
    reach = ((max(CONTEXT_FRAMES) + 1) * frame.duration_s + 1) * sequence.sample_rate_hz
    for index in range(len(parts)):
        first = max(bisect.bisect_right(starts, starts[index] - reach) - 1, 0)
        last = bisect.bisect_left(starts, starts[index + 1] + reach)
        yield dataclasses.replace(sequence, parts=tuple(parts[first:last])), index - first
