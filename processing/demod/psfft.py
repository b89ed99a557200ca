"""Single FFT, P-FFT, F-FFT and PS-FFT: four settings of one filter bank and one combiner."""

import math

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings
from ..sync.reception import Reception
from ..waveform.frame import Frame
from .combiner import combine
from .filterbank import filter_bank


def first_weights(
    outputs: NDArray[np.complex64], frame: Frame, intervals: int
) -> NDArray[np.float64]:
    """[J] weights of 1 on one shift's outputs [N, J, carriers], and 0 on the rest.

    The unshifted ones sum to the plain FFT, and are the start unless the pilots clearly fit
    another shift better: from the wrong side of half a spacing, training can end on the
    neighbouring carrier and lose the frame.
    """
    weights = np.zeros((intervals, outputs.shape[1] // intervals))
    chosen = weights.shape[1] // 2
    if chosen and frame.pilots:
        # The first pilots will do: those of a few whole blocks, or the lowest of the first one.
        blocks = min(max(frame.pilots // (frame.carriers - 1), 1), 1 + 256 // frame.carriers)
        count = min(frame.pilots, frame.carriers - 1, 256)
        x = outputs[:blocks, :, : count + 1].reshape(blocks, *weights.shape, -1).sum(axis=1)
        sent = frame.alphabet.points[frame.sent[:blocks, None, :count]]
        likeness = (x[..., 1:] * (x[..., :-1] * sent).conj()).real.sum(axis=(0, 2))
        fits = likeness / ((x.real**2 + x.imag**2).sum(axis=(0, 2)) + 1e-30)
        if fits.max() - fits[chosen] > max(0.3, 3 / math.sqrt(blocks * count)):
            chosen = int(fits.argmax())
    weights[:, chosen] = 1
    return weights.ravel()


def demodulate_paper(
    reception: Reception, method: str, settings: Settings
) -> NDArray[np.complex128]:
    """[N, K-1] soft symbols by one of the paper's methods."""
    frame = reception.frame
    chosen = settings.parameters(method, frame)
    intervals, shifts = chosen["intervals"], chosen["shifts"]
    offset = chosen["offset_hz"] / frame.spacing_hz
    banks = [filter_bank(one.blocks, intervals, shifts, offset) for one in reception.hydrophones]
    return combine(
        banks[0][None] if len(banks) == 1 else np.stack(banks),
        frame,
        np.array([first_weights(bank, frame, intervals) for bank in banks]),
        [one.snr for one in reception.hydrophones],
        chosen["step"],
        chosen["max_error"],
        chosen["max_gradient"],
    )
