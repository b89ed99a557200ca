"""Complex baseband that was saved as two real channels, I and then Q."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .recording import Recording

_WORD = r"(?i)(?<![a-z])({})(?![a-z])"
_IN_PHASE = re.compile(_WORD.format("i|re|real|in.?phase"))
_QUADRATURE = re.compile(_WORD.format("q|im|imag|imaginary|quadrature"))


def are_iq(names: Sequence[str]) -> bool:
    """Whether channels' names alternate between I and Q."""
    pairs = zip(names[::2], names[1::2], strict=False)
    alternate = all(_IN_PHASE.search(i) and _QUADRATURE.search(q) for i, q in pairs)
    return bool(names) and len(names) % 2 == 0 and alternate


class PairedRecording(Recording):
    """Each two channels of ``real`` as one complex channel around ``center_hz``."""

    def __init__(self, real: Recording, center_hz: float) -> None:
        vars(self).update({k: v for k, v in vars(real).items() if not k.startswith("_")})
        self._real, self.channels, self.center_hz = real, real.channels // 2, center_hz
        if real.code_range is not None:
            low, high = (np.broadcast_to(end, real.channels) for end in real.code_range)
            self.code_range = np.minimum(low[::2], low[1::2]), np.maximum(high[::2], high[1::2])

    def _codes(self, start: int, stop: int) -> NDArray[Any]:
        codes = self._real.read_codes(start, stop)
        pairs = codes[:, ::2].astype(np.result_type(codes.dtype, np.complex64))
        pairs.imag = codes[:, 1::2]
        return pairs
