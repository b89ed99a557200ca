"""Make npTDMS read a large block of a TDMS file in pieces.

It reads whole each block that was written at once, which may be all of the file, and has no public
way round that. So its private list of segments is given several small ones for each large one.
It still does all the decoding and scaling.
"""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

_PIECE_BYTES = 1 << 20
_INTERLEAVED = 1 << 5  # in a segment's table of contents


def split_blocks(root: Any) -> None:
    """Split the blocks of an open, unread ``TdmsFile``, unless npTDMS's internals have changed."""
    with contextlib.suppress(AttributeError):
        reader = root._reader
        reader._segments = [piece for segment in reader._segments for piece in _pieces(segment)]


def _pieces(segment: Any) -> Iterator[Any]:
    channels = [each for each in segment.ordered_objects if each.has_data and each.number_values]
    runs = _runs(segment, channels)
    block_bytes = sum(width * run[0].number_values for run, width in runs)
    if block_bytes <= 2 * _PIECE_BYTES:
        yield segment
        return
    position, cut = segment.data_position, segment.final_chunk_lengths_override
    for block in range(1, segment.num_chunks + 1):
        whole = cut is None or block < segment.num_chunks
        for run, width in runs:
            rows = run[0].number_values if whole else cut.get(run[0].path, 0)
            step = max(_PIECE_BYTES // width, 1)
            for first in range(0, rows, step):
                yield _piece(segment, run, position + first * width, min(step, rows - first))
            position += rows * width


def _runs(segment: Any, channels: list[Any]) -> list[tuple[list[Any], int]]:
    """The channels that share rows, and the bytes in a row, in a block's order; none if unsure."""
    same_length = len({channel.number_values for channel in channels}) == 1
    if channels and hasattr(channels[0], "daqmx_metadata"):
        widths = channels[0].daqmx_metadata.raw_data_widths
        return [(channels, int(widths[0]))] if same_length and len(widths) == 1 else []
    widths = [channel.data_type.size for channel in channels]
    if None in widths:  # text
        return []
    if segment.toc_mask & _INTERLEAVED:
        return [(channels, sum(widths))] if same_length else []
    return [([channel], width) for channel, width in zip(channels, widths, strict=True)]


def _piece(segment: Any, channels: list[Any], position: int, rows: int) -> Any:
    piece = copy.copy(segment)
    piece.data_position, piece.num_chunks, piece.final_chunk_lengths_override = position, 1, None
    piece.chunk_size_cached = piece.data_objects_cached = None
    piece.ordered_objects = [copy.copy(channel) for channel in channels]
    piece.object_index = {channel.path: index for index, channel in enumerate(channels)}
    for channel in piece.ordered_objects:
        channel.data_size = channel.data_size // channel.number_values * rows
        channel.number_values = rows
    return piece
