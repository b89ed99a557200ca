"""Choose among candidate demodulations by their fit."""

import numpy as np
from numpy.typing import NDArray

from ..paper_methods import demodulate_paper
from ..reception import Reception
from ..settings import Settings
from ..symbols import constellation, decide


def demodulate_auto(reception: Reception) -> NDArray[np.complex128]:
    """[N, K-1] soft symbols from the samples, the layout and the pilots alone."""
    frame = reception.frame

    def misfit(soft: NDArray[np.complex128]) -> float:
        symbols = np.where(frame.pilot_mask, frame.sent, decide(soft, frame.psk_order))
        return float(np.abs(np.angle(soft / constellation(frame.psk_order)[symbols])).mean())

    return min(
        (demodulate_paper(reception, m, Settings()) for m in ("single", "psfft")), key=misfit
    )
