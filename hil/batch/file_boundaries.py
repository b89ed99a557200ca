"""Frames that start near a boundary of two files are received by both; one of them keeps each.

The two resample at different instants, so their measured starts differ a little, or by a whole
echo where paths are equally strong. Left to decide alone, both could claim a frame, or neither.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .plan import Input
from .store import Store


class _Claim(NamedTuple):
    """Frame ``number`` of the piece ``key``, ``time_s`` into its sequence."""

    time_s: float
    foreign: bool
    file: int
    key: str
    number: int


def _claims(files: list[Input], store: Store) -> Iterator[_Claim]:
    offset_s = 0.0
    for index, file in enumerate(files):
        for piece in file.pieces:
            for number, columns in enumerate(store.entry(piece.key)["frames"]):
                start_s = columns["start_s"]
                foreign = not piece.starts_in_file(start_s)
                yield _Claim(offset_s + start_s, foreign, index, piece.key, number)
        offset_s += file.duration_s


def settle_boundaries(inputs: Iterable[Input], store: Store) -> None:
    """Leave each frame to the first file that finds its start within itself, else to the first."""
    for _, group in itertools.groupby(inputs, lambda file: id(file.sequence)):
        files = list(group)
        if len(files) == 1 or not files[0].pieces:
            continue
        margin_s = files[0].pieces[0].margin_s
        frames: list[list[_Claim]] = []
        for claim in sorted(_claims(files, store)):
            last = frames[-1] if frames else []
            near = last and claim.time_s - last[0].time_s < 2 * margin_s
            if near and all(other.file != claim.file for other in last):
                last.append(claim)
            else:
                frames.append([claim])
        for claims in frames:
            for claim in sorted(claims, key=lambda one: (one.foreign, one.file))[1:]:
                store.hide(claim.key, claim.number)
