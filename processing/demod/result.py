"""What a demodulator hands back: its soft symbols, or the reason why it cannot run."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tankbench import TankbenchError


class NotApplicable(TankbenchError):
    """A method cannot demodulate this kind of frame. The message gives the reason."""


@dataclass(frozen=True, eq=False)
class Demodulation:
    """One method's estimates of one frame's symbols.

    Attributes
    ----------
    soft : complex array of the frame's ``symbol_shape``
        Each symbol's estimate, on the scale of the constellation.
    variance : float array that broadcasts to ``soft``, optional
        The expected ``|soft - sent|²`` of each symbol, from which log-likelihood ratios are
        computed. If None, it is estimated from the decisions.
    model : str
        The channel model that was used, for a method that chooses among several.
    notes : tuple of str
        Sentences for the frame's row in the results.
    """

    soft: NDArray[np.complex128]
    variance: NDArray[np.float64] | None = None
    model: str = ""
    notes: tuple[str, ...] = ()
