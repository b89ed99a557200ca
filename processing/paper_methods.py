"""Single FFT, P-FFT, F-FFT and PS-FFT: four settings of one filter bank and one combiner."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .combiner import combine
from .filterbank import filter_bank
from .frame import Frame
from .reception import Reception
from .settings import Settings

SHAPES = {"single": (1, 0), "pfft": (3, 0), "ffft": (1, 1), "psfft": (3, 1)}


def parameters(method: str, frame: Frame, settings: Settings) -> dict[str, Any]:
    """Every field of a ``Combiner`` for a method: the user's, or else what suits the frame."""
    intervals, shifts = SHAPES[method]
    widest_hz = 2 * settings.residual_doppler * frame.center_hz
    defaults = {
        "intervals": intervals,
        "shifts": shifts,
        "offset_hz": {"ffft": frame.spacing_hz, "psfft": widest_hz}.get(method, frame.spacing_hz),
        "step": 0.1,
        # Half the distance between points: a larger error may well be a wrong decision.
        "max_error": math.sin(math.pi / frame.psk_order),
        "max_gradient": 100.0,
    }
    return defaults | ({} if method == "single" else getattr(settings, method).changes())


def demodulate_paper(
    reception: Reception, method: str, settings: Settings
) -> NDArray[np.complex128]:
    """[N, K-1] soft symbols by one of the paper's methods."""
    frame = reception.frame
    chosen = parameters(method, frame, settings)
    intervals, shifts = chosen["intervals"], chosen["shifts"]
    offset = chosen["offset_hz"] / frame.spacing_hz
    banks = [filter_bank(one.blocks, intervals, shifts, offset) for one in reception.hydrophones]
    # The unshifted outputs sum to the plain FFT, which is where every method starts.
    first_weights = np.zeros((intervals, 2 * shifts + 1))
    first_weights[:, shifts] = 1
    return combine(
        banks[0][None] if len(banks) == 1 else np.stack(banks),
        frame,
        first_weights.ravel(),
        [one.snr for one in reception.hydrophones],
        chosen["step"],
        chosen["max_error"],
        chosen["max_gradient"],
    )
