"""Go back to one frame of a finished run, for a report's plots."""

import itertools
from collections.abc import Sequence

from tankbench.processing.demod.methods import demodulate
from tankbench.processing.errors import InputError
from tankbench.processing.receiver import FrameResult
from tankbench.processing.settings import Settings
from tankbench.processing.sync.front_end import front_end

from ..results.snapshots.snapshot import ReceivedFrame
from .plan import Input
from .store import Store
from .watch import Watched

_MAX_VALUES = 1 << 24


def examine(
    inputs: Sequence[Input], store: Store, settings: Settings, source: str, index: int
) -> ReceivedFrame:
    """Receive frame ``index`` of ``source`` again."""
    file = next(file for file in inputs if file.source == source)
    frames = (
        (piece, number, columns)
        for piece in file.pieces
        for number, columns in enumerate(store.entry(piece.key)["frames"])
    )
    piece, number, columns = next(itertools.islice(frames, index, None))
    start_s, duration_s = piece.offset_s + columns["start_s"], piece.frame.duration_s
    with piece.sequence.open() as recording:
        watched = Watched(recording, [1])
        end = front_end(watched, piece.frame, settings)
        near, _ = end.scan(watched, start_s - duration_s / 2, start_s + duration_s / 2)
        found = min(near, key=lambda one: abs(one.start_s - start_s), default=None)
        if found is None:
            raise InputError(f"{source}: changed while it was being read; run again.")
        rate_hz = recording.sample_rate_hz
        first = max(round((start_s - 0.1 * duration_s) * rate_hz), 0)
        last = min(round((start_s + 1.1 * duration_s) * rate_hz), recording.length)
        samples = watched.read(first, min(last, first + _MAX_VALUES // recording.channels))
    soft = {
        method: demodulate(found.reception, method, settings)
        for method in settings.methods
        if found.reception and "bits" in store.scores(piece.key, method)[number]
    }
    result = FrameResult(found.status, columns["start_s"], found.reception, soft)
    offset_s = first / rate_hz - piece.offset_s
    return ReceivedFrame(piece.frame, result, samples, rate_hz, recording.center_hz, offset_s)
