"""Whether each block is rotated against the last by a whole step of the constellation.

An oscillator that runs on does this when its frequency and the block period are round numbers. A
receiver cannot see such a rotation, unless every block has pilots, but the described data shows it.
"""

import numpy as np

from ..estimate.scale.pairs import BRACKETS, bracketed_shift, known_pairs, match
from ..waveform.grid import PILOT
from ..waveform.scheme import FREQUENCY_DIFFERENTIAL
from .mismatch import Mismatch, symbols_key
from .view import BlockView

_MAX_BLOCKS = 4  # three equal steps are no chance
_WHOLE = 0.2  # of a step; a shift that is just too small to count rotates the blocks by as much
_STEADY = 0.7  # the coherence from block to block, below which the channel changes too fast
_MAX_SHIFT = 0.06  # spacings; carriers that are further off rotate the blocks by themselves


def wrong_rotation(view: BlockView) -> Mismatch | None:
    """The mismatch if the first blocks all match the description but for such a rotation."""
    frame = view.frame
    if frame.scheme == FREQUENCY_DIFFERENTIAL or (frame.cells.roles == PILOT).any(axis=1).all():
        return None
    pairs, blocks = known_pairs(frame), np.arange(min(frame.blocks, _MAX_BLOCKS))
    if not pairs.counts[blocks].all():
        return None
    spectra = view.bracketed(view.described_starts_s()[blocks])
    shift = bracketed_shift(match(spectra, 3, pairs, blocks, BRACKETS).coherence.tolist())
    channels = spectra[:, 1 : 3 * view.carriers : 3] * pairs.cells[blocks].conj()
    products = channels[1:] * channels[:-1].conj()
    totals, order = products.sum(axis=1), frame.alphabet.symmetry
    steady = (np.abs(totals) > _STEADY * np.abs(products).sum(axis=1)).all()
    cycles = np.angle(totals) / (2 * np.pi) - shift * frame.block_period_s / frame.block_s
    steps = round(order * cycles[0]) % order
    whole = np.abs((order * cycles - steps + order / 2) % order - order / 2).max() < _WHOLE
    if not (steps and steady and whole and abs(shift) < _MAX_SHIFT):
        return None
    key, degrees = symbols_key(frame), 360 * steps / order
    seen = (
        f"Each block is turned by {degrees:g} degrees more than the last, against the description"
    )
    note = (
        f"{seen}, as when the transmitter's oscillator runs on: turn row n of the grid by n x "
        f"{degrees:g} degrees."
    )
    rotations = np.exp(2j * np.pi * steps / order * np.arange(frame.blocks))[:, None]
    cells = frame.cells
    changes = frame.spelling.arguments(frame, cells.roles, cells.values * rotations, cells.symbols)
    return Mismatch(key, None, note, changes=changes, seen=seen)
