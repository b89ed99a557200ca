"""What was sent, for a measurement: the description's cells, completed by decisions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..demod.auto.code_loop import detect
from ..demod.auto.receiver import Decided, demodulate_auto
from ..demod.result import Demodulation
from ..dsp.arrays import power
from ..estimate.cells import CellPrior, Decisions
from ..reception import Reception
from ..settings import Settings
from ..waveform.frame import Frame
from ..waveform.grid import NULL

_VALID = 0.01  # expected wrong bits, below which a codeword is taken as sent
# Wrong cells act as noise, but one wrong block acts as a jump of the channel. A block's phase is
# in doubt when the cells that fix it favour it by less than these log-odds.
_ANCHORED = 5.0
_DOUBTFUL = 0.05  # of the cells' power that decisions may leave unknown, about a BER of 1%


class SentCells(NamedTuple):
    """``values`` [N, K] are expected values. They are ``doubtful`` if decisions may be wrong."""

    values: NDArray[np.complex128]
    decided: bool = False
    doubtful: bool = False


def sent_cells(
    frame: Frame, reception: Reception, settings: Settings, auto: Demodulation | None
) -> SentCells:
    """Each cell as ``frame`` gives it, or else as ``auto`` and the frame's code decide it."""
    values, band = frame.cells.values, frame.occupied
    unknown = np.isnan(values)
    if not unknown.any():
        return SentCells(values)
    auto = auto or demodulate_auto(reception, settings)
    if not isinstance(auto, Decided):
        return SentCells(np.nan_to_num(values), True, True)
    prior, cells = CellPrior(reception.frame), auto.cells
    if codec := frame.codec:
        extrinsic, doubts = codec.feedback(auto.for_decoder(frame)[frame.data_mask].ravel())
        cells = detect(prior, cells, extrinsic * codec.bits_of(doubts < _VALID))[1]
    given, mean, anchored = np.nan_to_num(values[:, band]), cells.mean, True
    if prior.relative:
        rotations, anchored = _rotations(cells, given, frame.alphabet.symmetry)
        mean = mean * rotations[:, None]
    completed = np.zeros_like(values)
    completed[:, band] = np.where(unknown[:, band], mean, given)
    doubt = cells.variance[unknown[:, band]].sum() / np.count_nonzero(frame.cells.roles != NULL)
    lost = cells.contradicted.any() or doubt > _DOUBTFUL * power(mean).mean()
    return SentCells(completed, True, bool(lost or not anchored))


def _rotations(
    cells: Decisions, given: NDArray[np.complex128], symmetry: int
) -> tuple[NDArray[np.complex128], bool]:
    """[N] what turns each block's decisions onto its ``given`` cells, and whether all are sure.

    A frequency-differential receiver needs no block's own phase, and does not find it.
    """
    steps = np.exp(2j * np.pi * np.arange(symmetry) / symmetry)
    matches = (cells.values * cells.precision * given.conj()).sum(axis=1)
    odds = 2 * (matches[:, None] * steps).real
    ranked = np.sort(odds, axis=1)
    return steps[odds.argmax(axis=1)], bool((ranked[:, -1] - ranked[:, -2] > _ANCHORED).all())
