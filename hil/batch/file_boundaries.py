"""Frames that start near a boundary of two files are received by both; one of them keeps each.

The two resample at different instants, so their measured starts differ a little, or by a whole
echo where paths are equally strong. Left to decide alone, both could claim a frame, or neither.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..results.tables.columns import Status
from .plan import Input, Piece
from .store import Store


class _Claim(NamedTuple):
    """Frame ``number`` of the piece ``key``, at ``time_s``; its file begins at ``file_s``."""

    time_s: float
    foreign: bool
    file_s: float
    key: str
    number: int


def _claims(pieces: list[Piece], store: Store) -> Iterator[_Claim]:
    for piece in pieces:
        for number, columns in enumerate(store.entry(piece.key)["frames"]):
            start_s, file_s = columns["start_s"], piece.position_s
            foreign = not piece.starts_in_file(start_s)
            yield _Claim(file_s + start_s, foreign, file_s, piece.key, number)


def settle_boundaries(inputs: Sequence[Input], store: Store) -> None:
    """Keep each frame in the first file that holds its start, or else the first that found it."""
    repeated = [pair for file in inputs for pair in _second_halves(file, store)]
    every = (piece for file in inputs for piece in file.pieces)
    for _, group in itertools.groupby(every, lambda piece: piece.chain):
        pieces = list(group)
        frames: list[list[_Claim]] = []
        for claim in sorted(_claims(pieces, store)):
            last = frames[-1] if frames else []
            near = last and claim.time_s - last[0].time_s < 2 * pieces[0].margin_s
            if near and all(other.file_s != claim.file_s for other in last):
                last.append(claim)
            else:
                frames.append([claim])
        for claims in frames:
            losers = sorted(claims, key=lambda one: (one.foreign, one.file_s))[1:]
            repeated += [(claim.key, claim.number) for claim in losers]
    for key, number in repeated:
        store.hide(key, number)


def _second_halves(file: Input, store: Store) -> Iterator[tuple[str, int]]:
    """A frame that a gap cuts is found on both sides of it. The side with its blocks keeps it."""
    cut = [
        (piece.part.offset_s + columns["start_s"], "doppler" in columns, piece, number)
        for piece in file.pieces
        for number, columns in enumerate(store.entry(piece.key)["frames"])
        if columns["status"] == Status.TRUNCATED
    ]
    for one, other in itertools.pairwise(cut):
        if one[2].chain != other[2].chain and abs(other[0] - one[0]) < one[2].margin_s:
            _, _, piece, number = one if other[1] and not one[1] else other
            yield piece.key, number
