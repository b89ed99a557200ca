"""Progress of a batch, counted in seconds of recording."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from ..journal import Journal

_PATIENCE_S = 2.0  # a run that ends sooner shows none


@contextlib.contextmanager
def showing_progress(total_s: float, shown: bool) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the seconds of recording that each finished piece covered."""
    started, done_s = time.monotonic(), 0.0

    def advance(seconds: float) -> None:
        nonlocal done_s
        done_s += seconds
        spent_s = time.monotonic() - started
        if spent_s > _PATIENCE_S:
            total = math.ceil(total_s)
            done = total if math.isclose(done_s, total_s) else int(done_s)
            journal.progress(done, total, spent_s * (total_s / done_s - 1), "seconds of recording")

    with Journal(quiet=not shown, label="Seconds") as journal:
        yield advance
