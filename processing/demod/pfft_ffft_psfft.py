"""Single FFT, P-FFT, F-FFT and PS-FFT: four settings of one filter bank and one combiner.

method    in full                  intervals A    shifts 2L+1
single    single FFT               1              1
pfft      partial FFT              3              1
ffft      fractional FFT           1              3
psfft     partially-shifted FFT    3              3

P-FFT is from Yerramalli, Stojanovic and Mitra (2012), and PS-FFT from Huang and Li.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..dsp.arrays import power
from ..estimate.cells import known_symbols
from ..reception import Reception
from ..settings import Settings
from ..waveform.frame import Frame
from ..waveform.grid import PILOT
from ..waveform.scheme import FREQUENCY_DIFFERENTIAL
from .block_by_block import detect_block_by_block, first_block
from .combiner import NO_SHIFTER, Adaptation, detect_across_carriers
from .filterbank import filter_bank, shift_derivative
from .result import Demodulation

# This many pilots are enough to choose the shift that the weights start from.
_DECIDING_PILOTS = 256
# Another shift must fit the pilots better than the unshifted outputs by this much, out of 1, and
# by this many deviations of the fit's own error.
_MARGIN, _DEVIATIONS = 0.3, 3.0


def demodulate_paper(reception: Reception, method: str, settings: Settings) -> Demodulation:
    """A frame of any scheme by one of the paper's methods."""
    frame = reception.frame
    chosen = settings.parameters(method, frame)
    intervals, shifts = chosen["intervals"], chosen["shifts"]
    offset = chosen["offset_hz"] / frame.spacing_hz
    banks = [filter_bank(one.blocks, intervals, shifts, offset) for one in reception.hydrophones]
    outputs = banks[0][None] if len(banks) == 1 else np.stack(banks)
    first = np.tile(first_weights(banks, frame, intervals), (len(banks), 1))
    adaptation = Adaptation(*(float(chosen[name]) for name in Adaptation._fields))
    shifter = NO_SHIFTER
    if len(banks) > 1 and adaptation.step:
        blocks = reception.best.blocks
        length = round(blocks.samples.shape[1] / blocks.period, 2)
        shifter = shift_derivative(intervals, shifts, offset, length)
    if frame.scheme != FREQUENCY_DIFFERENTIAL:
        return detect_block_by_block(outputs, reception, first, adaptation, shifter)
    snrs = [one.snr for one in reception.hydrophones]
    return detect_across_carriers(outputs, frame, first, snrs, adaptation, shifter)


def first_weights(
    banks: Sequence[NDArray[np.complex64]], frame: Frame, intervals: int
) -> NDArray[np.float64]:
    """[J] weights of 1 on one shift's outputs in all the ``banks`` [N, J, carriers], else 0.

    The unshifted ones sum to the plain FFT, and are the start unless the pilots clearly fit
    another shift better: from the wrong side of half a spacing, training can end on the
    neighbouring carrier and lose the frame.
    """
    blocks, outputs, _ = banks[0].shape
    weights = np.zeros((intervals, outputs // intervals))
    chosen = weights.shape[1] // 2
    if chosen:
        ratios = frame.scheme == FREQUENCY_DIFFERENTIAL and frame.pilots
        fit = _fit_of_ratios if ratios else _fit_of_cells
        found = [fit(bank.reshape(blocks, *weights.shape, -1), frame) for bank in banks]
        fits, count = np.mean([own for own, _ in found], axis=0), sum(own for _, own in found)
        if count and fits.max() - fits[chosen] > max(_MARGIN, _DEVIATIONS / math.sqrt(count)):
            chosen = int(fits.argmax())
    weights[:, chosen] = 1
    return weights.ravel()


def _fit_of_ratios(outputs: NDArray[np.complex64], frame: Frame) -> tuple[NDArray[np.float64], int]:
    """Each shift's correlation with the first pilot symbols, and how many those were."""
    width = frame.carriers - 1
    blocks = min(max(frame.pilots // width, 1), 1 + _DECIDING_PILOTS // frame.carriers)
    pilots = known_symbols(frame).pilots[:blocks]
    n, k = np.nonzero(pilots)
    first = k < k.min(initial=width) + _DECIDING_PILOTS
    n, k = n[first], k[first]
    cells = outputs[:blocks, ..., : k.max(initial=0) + 2].sum(axis=1, dtype=complex)
    below, above = cells[n, :, k] * pilots[n, k, None], cells[n, :, k + 1]
    energy = (power(below) + power(above)).sum(axis=0) / 2 + 1e-30
    return (above * below.conj()).real.sum(axis=0) / energy, k.size


def _fit_of_cells(outputs: NDArray[np.complex64], frame: Frame) -> tuple[NDArray[np.float64], int]:
    """How far each shift gathers one block's pilot cells into few delays, and their number."""
    n = first_block(frame)
    known = frame.cells.roles[n] == PILOT
    cells = outputs[n, ..., : frame.carriers].sum(axis=0)
    seen = cells * np.where(known, frame.cells.values[n], 0).conj()
    profiles = power(fft.fft(seen, 2 * frame.carriers))
    peakiness = np.sqrt((profiles**2).mean(axis=1)) / (profiles.mean(axis=1) + 1e-300)
    return peakiness / (peakiness.max() + 1e-300), int(known.sum())
