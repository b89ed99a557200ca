"""Which of several descriptions a frame has."""

from collections.abc import Sequence

from ..settings import Settings
from ..sync.reception import Reception
from ..waveform.frame import Frame
from .band import PowerMap, can_map
from .check import check_description
from .evidence import symbol_evidence
from .mismatch import Mismatch
from .pairs import SIGNIFICANCE


def choose_description(
    candidates: Sequence[tuple[Reception | None, Frame]], settings: Settings | None = None
) -> tuple[int, Mismatch | None]:
    """The description that fits one frame best, and its mismatch if even that one does not fit.

    Parameters
    ----------
    candidates : sequence of (Reception or None, Frame)
        The frame as received under each description; None where the recording ends too soon.
    settings : Settings, optional

    Returns
    -------
    index : int
        Into ``candidates``. Of descriptions that fit alike, the first is taken.
    mismatch : Mismatch or None
    """
    whole = {n: (one, frame) for n, (one, frame) in enumerate(candidates) if one is not None}
    if len(candidates) == 1 or not whole:
        return 0, check_description(*whole[0], settings) if whole else None
    scores = {n: symbol_evidence(*candidate) for n, candidate in whole.items()}
    best = max(scores.values())
    if best < 10 * SIGNIFICANCE and all(can_map(frame) for _, frame in whole.values()):
        power = PowerMap(*max(whole.values(), key=lambda candidate: candidate[1].duration_s))
        # The map's cells are not as independent as its likelihood takes them to be.
        scores = {n: score + power.likelihood(whole[n][1]) / 2 for n, score in scores.items()}
    first, *others = sorted(scores, key=lambda n: -scores[n])
    mismatch = check_description(*whole[first], settings)
    if mismatch is None:
        return first, None
    if best > SIGNIFICANCE:
        # Descriptions that differ only in a length match the symbols nearly as well.
        for n in others:
            if scores[n] > scores[first] / 2 and check_description(*whole[n], settings) is None:
                return n, None
    elif len(whole) < len(candidates):
        return next(n for n in range(len(candidates)) if n not in whole), None
    return first, mismatch
