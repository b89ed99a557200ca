"""Choose among demodulations without knowing what was sent."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..frame import Frame
from ..symbols import decide

_MIN_PILOTS = 12


def disorder(values: NDArray[Any], psk_order: int) -> NDArray[np.float64]:
    """[blocks] about how many of ``values`` lie anywhere, judged by those near a boundary.

    Only phase counts, so estimates gain nothing by shrinking. A zero counts as one at a boundary.
    """
    nearness = np.square(np.sin(np.angle(values).astype(np.float32) * (psk_order / 2)))
    nearness = np.where(np.isfinite(nearness) & (values != 0), nearness, np.float32(1))
    # The mean of sin⁸ over all phases is 35/128.
    return np.square(np.square(nearness)).sum(axis=1, dtype=np.float64) * (128 / 35)


def choose(candidates: Sequence[NDArray[Any]], frame: Frame) -> NDArray[Any]:
    """The least disordered of those that are finite and not locked onto the wrong carrier."""
    candidates = [soft for soft in candidates if np.isfinite(soft).all()]
    if not candidates:
        return np.zeros(frame.sent.shape, np.complex128)
    if len(candidates) > 1 and frame.pilots >= _MIN_PILOTS:
        # A wrong lock shows a clean constellation, and pilots that are right only by chance.
        pilots, order = frame.sent[frame.pilot_mask], frame.psk_order
        wrong = [np.mean(decide(soft[frame.pilot_mask], order) != pilots) for soft in candidates]
        limit = max(0.6 * (1 - 1 / order), 2 * min(wrong))
        candidates = [soft for soft, share in zip(candidates, wrong, strict=True) if share <= limit]
    return min(candidates, key=lambda soft: disorder(soft, frame.psk_order).sum())
