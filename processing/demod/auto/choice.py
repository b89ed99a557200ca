"""Choose among demodulations without knowing what was sent."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...waveform.frame import Frame
from ...waveform.symbols import decide

_MIN_PILOTS = 12
_HOPELESS = 0.8  # disorder, as a share of the symbols, beyond which it no longer ranks them


def disorder(values: NDArray[Any], psk_order: int) -> NDArray[np.float64]:
    """[blocks] about how many of ``values`` lie anywhere, judged by those near a boundary.

    Only phase counts, so estimates gain nothing by shrinking. A zero counts as one at a boundary.
    """
    nearness = np.square(np.sin(np.angle(values).astype(np.float32) * (psk_order / 2)))
    nearness = np.where(np.isfinite(nearness) & (values != 0), nearness, np.float32(1))
    # The mean of sin⁸ over all phases is 35/128.
    return np.square(np.square(nearness)).sum(axis=1, dtype=np.float64) * (128 / 35)


def choose(
    plain: Sequence[NDArray[Any]],
    fitted: Sequence[NDArray[Any]],
    adaptive: Sequence[NDArray[Any]],
    frame: Frame,
) -> NDArray[Any]:
    """The least disordered of some soft symbols, passing over those that only look good.

    The ``plain`` ones owe nothing to decisions, and the first wins where none can be told from
    noise. Else the ``fitted`` ones win unless they are worse by more than chance.
    """
    order = frame.psk_order
    plain, fitted, adaptive = (
        [soft for soft in kind if np.isfinite(soft).all()] for kind in (plain, fitted, adaptive)
    )
    usable = [*plain, *fitted, *adaptive]
    if not usable:
        return np.zeros(frame.sent.shape, np.complex128)
    costs = np.array([disorder(soft, order).sum() for soft in usable])
    # In strong noise, adaptive weights can collapse so that every symbol comes out the same.
    sameness = np.array([abs(np.mean(soft / (np.abs(soft) + 1e-30))) for soft in usable])
    usual = sameness[: len(plain)].max(initial=0)
    excess = np.maximum(sameness - usual - 0.02 - frame.sent.size**-0.5, 0)
    costs += 3 * frame.sent.size * excess
    if frame.pilots >= _MIN_PILOTS:
        # A wrong lock shows a clean constellation, and pilots that are right only by chance.
        mask = frame.pilot_mask
        wrong = np.array([np.mean(decide(s[mask], order) != frame.sent[mask]) for s in usable])
        costs[wrong > max(0.6 * (1 - 1 / order), 2 * wrong.min())] = np.inf
    if costs.min() > _HOPELESS * frame.sent.size:
        return usable[int(np.isfinite(costs).argmax())]
    favoured = costs[len(plain) : len(plain) + len(fitted)]
    favoured *= 1 - np.minimum(0.5, 2 / np.sqrt(favoured + 1))
    return usable[int(costs.argmin())]
