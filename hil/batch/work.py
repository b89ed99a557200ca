"""One piece of work, done in this process or in a worker."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.demod.methods import demodulate
from tankbench.processing.demod.registry import register_demodulator
from tankbench.processing.dsp.pieces import hydrophone_numbers
from tankbench.processing.dsp.source import Source
from tankbench.processing.errors import InputError, TankbenchError
from tankbench.processing.metrics import score
from tankbench.processing.settings import Settings
from tankbench.processing.sync.front_end import Found, Survey, front_end

from ..results.findings.notes import STATUS_NOTES
from ..results.tables.columns import Status
from .plan import Piece
from .survey import survey_figures
from .task import PieceResult, Task
from .watch import Watched


def work(task: Task) -> PieceResult:
    """Never raises for the sake of one input: the rest must go on."""
    for name, demodulator in task.plugins.items():
        register_demodulator(name, demodulator)
    try:
        return _work(task)
    except TankbenchError as error:
        return PieceResult(error=str(error))
    except Exception as error:
        return PieceResult(
            error=f"processing failed ({error!r}); please report this, with the file."
        )


def _frames_in(piece: Piece, source: Source, settings: Settings) -> tuple[Iterator[Found], Survey]:
    """A piece's frames, and those just beyond its file, timed from the sequence's start."""
    offset_s, (_, end_s) = piece.offset_s, piece.span_s
    low_s, high_s = -math.inf, math.inf
    if piece.index > 0 and piece.start_s == -math.inf:
        low_s = offset_s - piece.margin_s
    if piece.index + 1 < len(piece.sequence.parts) and piece.stop_s == math.inf:
        high_s = offset_s + end_s + piece.margin_s
    slack_s = piece.margin_s  # between where a frame is detected and its measured start
    start_s = max(offset_s + piece.start_s, low_s - slack_s)
    stop_s = min(offset_s + piece.stop_s, high_s + slack_s)
    found, survey = front_end(source, piece.frame, settings).scan(source, start_s, stop_s)
    return (one for one in found if low_s <= one.start_s < high_s), survey


def _work(task: Task) -> PieceResult:
    piece, settings = task.piece, task.settings
    done = PieceResult(scores={method: [] for method in settings.methods})
    soft: dict[str, list[NDArray[Any]]] = {method: [] for method in settings.methods}
    offset_s, (first_s, last_s) = piece.offset_s, piece.span_s
    with piece.sequence.open() as recording:
        if recording.length < piece.sequence.length:
            raise InputError("it changed while it was being read; run again.")
        source = Watched(recording, hydrophone_numbers(recording.channels, settings))
        frames, survey = _frames_in(piece, source, settings)
        for found in frames:
            found, columns = _describe(found, source, piece)
            done.frames.append(columns)
            for method in settings.methods:
                symbols, scores = _demodulate(found, method, task)
                done.scores[method].append(scores)
                if task.keep_symbols and symbols is not None:
                    soft[method].append(symbols)
        if not any(piece.starts_in_file(columns["start_s"]) for columns in done.frames):
            done.survey = survey_figures(survey, recording, offset_s + first_s, offset_s + last_s)
            span = (round((offset_s + s) * source.sample_rate_hz) for s in (first_s, last_s))
            done.survey["not_finite"] = source.not_finite.share(*span)
    if task.keep_symbols:
        done.soft = {method: np.array(arrays, np.complex64) for method, arrays in soft.items()}
    for start, stop, reason in source.damage:
        start_s, stop_s = (index / source.sample_rate_hz - offset_s for index in (start, stop))
        if start_s < last_s and stop_s > first_s:
            done.error = f"{reason} The first unreadable samples are near {max(start_s, 0):.1f} s."
            break
    return done


def _describe(found: Found, source: Watched, piece: Piece) -> tuple[Found, dict[str, Any]]:
    start = round(found.start_s * source.sample_rate_hz)
    stop = start + round(piece.frame.duration_s * source.sample_rate_hz)
    if any(low < stop and high > start for low, high, _ in source.damage):
        found = Found(Status.DAMAGED, found.start_s, None)
    notes = [STATUS_NOTES[found.status]] if found.status in STATUS_NOTES else []
    if lost := source.not_finite.share(start, stop):
        notes.append(f"{100 * lost:.2g}% of its samples are NaN or infinite and were taken as 0.")
    columns: dict[str, Any] = {
        "start_s": found.start_s - piece.offset_s,
        "status": found.status,
        "note": " ".join(notes),
    }
    if reception := found.reception:
        columns["delay_spread_s"], columns["beyond_guard"] = reception.echoes()
        columns |= {
            "doppler": reception.doppler,
            "measured_doppler": reception.measured_doppler,
            "snr_db": reception.snr_db,
            "clipped": source.clipped.share(start, stop) if source.has_limits else math.nan,
            "hydrophones": " ".join(str(one.number) for one in reception.hydrophones),
            "dead_hydrophones": " ".join(map(str, reception.dead)),
        }
    return found, columns


def _demodulate(
    found: Found, method: str, task: Task
) -> tuple[NDArray[Any] | None, dict[str, Any]]:
    if found.reception is None:
        return None, {}
    try:
        soft = demodulate(found.reception, method, task.settings)
        return soft, vars(score(soft, task.piece.frame))
    except Exception as error:  # a user's demodulator can raise anything; the other methods go on
        return None, {"status": Status.METHOD_ERROR, "note": f"{method} failed: {error!r}"}
