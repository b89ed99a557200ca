"""One piece of work, done in this process or in a worker."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tankbench.processing.consistency import Mismatch, choose_description
from tankbench.processing.demod.methods import run_method
from tankbench.processing.demod.registry import register_demodulator
from tankbench.processing.demod.result import Demodulation, NotApplicable
from tankbench.processing.dsp.pieces import hydrophone_numbers
from tankbench.processing.dsp.source import Source
from tankbench.processing.errors import InputError, TankbenchError
from tankbench.processing.metrics import decode, score, score_llrs
from tankbench.processing.settings import Settings
from tankbench.processing.sync.front_end import Found, Survey, scan
from tankbench.processing.sync.reception import Reception
from tankbench.processing.waveform.frame import Frame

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
    except Exception as error:
        unforeseen = f"processing failed ({error!r}); please report this, with process.log."
        result = PieceResult(error=str(error) if isinstance(error, TankbenchError) else unforeseen)
        result.keep_traceback("It could not be processed.")
        return result


def _frames_in(
    piece: Piece, source: Source, settings: Settings
) -> tuple[Iterator[list[Found]], Survey]:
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
    frames, survey = scan(source, piece.frames, settings, start_s, stop_s)
    return (found for found in frames if low_s <= found[0].start_s < high_s), survey


def _work(task: Task) -> PieceResult:
    piece, settings = task.piece, task.settings
    result = PieceResult(scores={method: [] for method in settings.methods})
    result.symbols = {method: {} for method in settings.methods if task.keep_symbols}
    offset_s, (first_s, last_s) = piece.offset_s, piece.span_s
    with piece.sequence.open() as recording:
        if recording.length < piece.sequence.length:
            raise InputError("it changed while it was being read; run again.")
        source = Watched(recording, hydrophone_numbers(recording.channels, settings))
        frames, survey = _frames_in(piece, source, settings)
        for candidates in frames:
            found, columns = _identify(candidates, source, task, result)
            frame = piece.frames[found.description]
            for method, scores in result.scores.items():
                reception = found.reception
                scores.append(_run(method, reception, frame, task, result) if reception else {})
            result.frames.append(columns)
        if not any(piece.starts_in_file(columns["start_s"]) for columns in result.frames):
            span_s = offset_s + first_s, offset_s + last_s
            result.survey = survey_figures(survey, recording, piece.frames, settings, *span_s)
            span = (round(time_s * source.sample_rate_hz) for time_s in span_s)
            result.survey["not_finite"] = source.not_finite.share(*span)
    for start, stop, reason in source.damage:
        start_s, stop_s = (index / source.sample_rate_hz - offset_s for index in (start, stop))
        if start_s < last_s and stop_s > first_s:
            near_s = piece.part.offset_s + max(start_s, 0)
            result.error = f"{reason} The first unreadable samples are near {near_s:.1f} s."
            break
    return result


def _identify(
    candidates: list[Found], source: Watched, task: Task, result: PieceResult
) -> tuple[Found, dict[str, Any]]:
    """The reception whose description fits best, and the columns that all methods share."""
    piece = task.piece
    pairs = [(one.reception, piece.frames[one.description]) for one in candidates]
    try:
        index, mismatch = choose_description(pairs, task.settings)
    except Exception as error:  # one odd frame must cost neither its figures nor its neighbours
        result.keep_traceback("A description could not be checked.")
        note = f"The description could not be checked ({error!r}); please report this."
        index, mismatch = 0, Mismatch("", None, note)
    found, frame = candidates[index], pairs[index][1]
    start = round(found.start_s * source.sample_rate_hz)
    stop = start + round(frame.duration_s * source.sample_rate_hz)
    lost = source.not_finite.share(start, stop)
    status, note = found.status, STATUS_NOTES.get(found.status, "")
    if any(low < stop and high > start for low, high, _ in source.damage):
        found = dataclasses.replace(found, reception=None)
        status, note = Status.DAMAGED, STATUS_NOTES[Status.DAMAGED]
    elif mismatch and status != Status.AMBIGUOUS:
        status, note = Status.MISMATCH, mismatch.note
        if len(piece.frames) > 1:
            note = f"No description fits this frame; it is listed under the nearest. {note}"
    notes = [note, *(found.reception.notes if found.reception else ())]
    if lost:
        notes.append(f"{_percent(lost)} of its samples are NaN or infinite and were taken as 0.")
    columns: dict[str, Any] = {
        "start_s": found.start_s - piece.offset_s,
        "description": found.description,
        "status": status,
        "note": " ".join(filter(None, notes)),
    }
    if found.reception:
        columns |= _measurements(found.reception)
        columns["clipped"] = source.clipped.share(start, stop) if source.has_limits else math.nan
    return found, columns


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def _measurements(reception: Reception) -> dict[str, Any]:
    heard = reception.hydrophones
    # A real signal has half the power of its analytic one.
    noise = np.array([one.noise_power / one.gain**2 / 2 for one in heard])
    powers = np.mean([noise * [one.snr for one in heard], noise], axis=1)
    level_db, noise_db = 10 * np.log10(np.where(powers > 0, powers, np.nan))
    delay_spread_s, beyond_guard = reception.echoes()
    return {
        "doppler": reception.doppler,
        "measured_doppler": reception.measured_doppler,
        "snr_db": reception.snr_db,
        "level_db": float(level_db),
        "noise_db": float(noise_db),
        "delay_spread_s": delay_spread_s,
        "beyond_guard": beyond_guard,
        "hydrophones": " ".join(str(one.number) for one in heard),
        "dead_hydrophones": " ".join(map(str, reception.dead)),
    }


def _run(
    method: str, reception: Reception, frame: Frame, task: Task, result: PieceResult
) -> dict[str, Any]:
    """One method's columns for the next frame of ``result``, in which it keeps any symbols."""
    try:
        output = run_method(reception, method, task.settings)
        columns = vars(score(output.soft, frame))
        columns |= _soft_bit_columns(output, frame, columns) if columns["bits"] else {}
    except NotApplicable as reason:
        return {"status": Status.NOT_APPLICABLE, "note": str(reason)}
    except (Exception, SystemExit) as error:  # a user's code can raise anything; the rest goes on
        result.keep_traceback(f"The method {method} failed.")
        why = str(error) if isinstance(error, TankbenchError) else repr(error)
        return {"status": Status.METHOD_ERROR, "note": f"{method} failed: {why}"}
    if task.keep_symbols:
        alphabet, llrs = frame.alphabet, output.llr(frame)
        arrays: dict[str, Any] = {
            "soft": output.soft.astype(np.complex64),
            "bits": alphabet.to_bits(alphabet.nearest(output.soft)),
            "llr": llrs.astype(np.float32),
        } | ({"info_bits": decode(llrs, frame)} if frame.code else {})
        result.symbols[method] |= {f"{len(result.frames)}.{k}": v for k, v in arrays.items()}
    return columns | {"model": output.model, "note": " ".join(output.notes)}


def _soft_bit_columns(output: Demodulation, frame: Frame, scores: dict[str, Any]) -> dict[str, Any]:
    """The achievable rate, and the errors after any code."""
    if not (scores["bit_errors"] or frame.code) and frame.alphabet.constant_modulus:
        # Every LLR would have the right sign, and they cost as much as demodulating does.
        return {"achievable_rate_bps": frame.data_bits / frame.duration_s}
    result = score_llrs(output.llr(frame), frame)
    coded = {"info_bits": result.info_bits, "info_bit_errors": result.info_bit_errors}
    return {"achievable_rate_bps": result.achievable_rate_bps} | (coded if result.info_bits else {})
