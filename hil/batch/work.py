"""One piece of work, done in this process or in a worker."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tankbench.datasets.formats import Recording
from tankbench.processing.consistency import preamble_hint
from tankbench.processing.consistency.payload import other_payload
from tankbench.processing.consistency.preamble import swapped_iq
from tankbench.processing.demod.registry import register_demodulator
from tankbench.processing.demod.result import Demodulation
from tankbench.processing.dsp.pieces import hydrophone_numbers
from tankbench.processing.dsp.source import Source
from tankbench.processing.errors import InputError, TankbenchError
from tankbench.processing.metrics import decode, packet_in
from tankbench.processing.receiver import MethodResult, ScoredFrame, scored_frames
from tankbench.processing.reception import Reception
from tankbench.processing.settings import Settings
from tankbench.processing.sync.front_end import Survey
from tankbench.processing.waveform.frame import Frame

from ..results.findings.notes import SOUND_DB, STATUS_NOTES, method_failure, monitor_note
from ..results.tables.columns import CHANNEL_FIGURES, POOR_BER, UNPOOLED, Status
from .plan import Piece
from .task import Kept, PieceResult, Task
from .watch import Watched

_EXCERPT = 2048  # samples in each spectrum of a stretch that has no frame


def work(task: Task) -> PieceResult:
    """Never raises for the sake of one input: the rest must go on."""
    for name, demodulator in task.plugins.items():
        register_demodulator(name, demodulator)
    try:
        return _work(task)
    except Exception as error:
        unforeseen = f"processing failed ({error!r}); please report this, with process.log."
        result = PieceResult(error=str(error) if isinstance(error, TankbenchError) else unforeseen)
        result.keep_traceback("It could not be processed.", error)
        return result


def _frames_in(
    piece: Piece, source: Source, settings: Settings, surveys: list[Survey]
) -> Iterator[ScoredFrame]:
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
    span_s = start_s, stop_s
    frames = scored_frames(source, piece.frames, settings, span_s, on_survey=surveys.append)
    return (one for one in frames if low_s <= one.found.start_s < high_s)


def _work(task: Task) -> PieceResult:
    piece, settings = task.piece, task.settings
    result = PieceResult(scores={method: [] for method in settings.methods})
    keeps = task.keeps
    result.symbols = {method: {} for method in settings.methods if keeps.symbols or keeps.payloads}
    result.channels = [] if keeps.channels else None
    offset_s, (first_s, last_s) = piece.offset_s, piece.span_s
    with piece.sequence.open() as recording:
        if recording.length < piece.sequence.length:
            raise InputError("it changed while it was being read; run again.")
        source = Watched(recording, hydrophone_numbers(recording.channels, settings.hydrophones))
        surveys: list[Survey] = []
        for scored in _frames_in(piece, source, settings, surveys):
            columns = _shared_columns(scored, source, piece, result)
            usable = scored.found.reception and columns["status"] != Status.DAMAGED
            auto, outputs = None, list[MethodResult]()
            for method, scores in result.scores.items():
                outcome = scored.outcome(method) if usable else None
                scores.append(_method_columns(method, outcome, result) if outcome else {})
                if outcome and outcome.output and method in result.symbols:
                    for name, array in _arrays(outcome.output, scored.frame, keeps):
                        result.symbols[method][f"{len(result.frames)}.{name}"] = array
                auto = outcome.output if outcome and method == "auto" else auto
                outputs += [outcome] if outcome and outcome.output else []
            columns |= _other_payload(scored, outputs, columns)
            if columns["status"] == Status.MISMATCH:
                near_s = scored.found.start_s + np.array([-1, 1]) * scored.frame.duration_s
                if swapped := swapped_iq(source, scored.frame, settings, *near_s):
                    columns["note"] = f"{swapped.note} If not: {columns['note']}"
            if result.channels is not None:
                fits = usable and columns["status"] not in UNPOOLED
                result.channels.append(_channel(scored, auto, result) if fits else ({}, None))
            result.frames.append(columns)
        if not any(piece.starts_in_file(columns["start_s"]) for columns in result.frames):
            span_s = offset_s + first_s, offset_s + last_s
            result.survey = _survey_figures(
                surveys[0], recording, piece.frames[0], settings, span_s
            )
            span = (round(time_s * source.sample_rate_hz) for time_s in span_s)
            result.survey["not_finite"] = source.not_finite.share(*span)
    for start, stop, reason in source.damage:
        start_s, stop_s = (index / source.sample_rate_hz - offset_s for index in (start, stop))
        if start_s < last_s and stop_s > first_s:
            near_s = piece.part.offset_s + max(start_s, 0)
            result.error = f"{reason} The first unreadable samples are near {near_s:.1f} s."
            break
    return result


def _shared_columns(
    scored: ScoredFrame, source: Watched, piece: Piece, result: PieceResult
) -> dict[str, Any]:
    """The columns that all methods share."""
    found, reception = scored.found, scored.found.reception
    start = round(found.start_s * source.sample_rate_hz)
    stop = start + round(scored.frame.duration_s * source.sample_rate_hz)
    status, note = found.status, STATUS_NOTES.get(found.status, "")
    if any(low < stop and high > start for low, high, _ in source.damage):
        status, note, reception = Status.DAMAGED, STATUS_NOTES[Status.DAMAGED], None
    elif scored.mismatch and status != Status.AMBIGUOUS:
        status, note = Status.MISMATCH, scored.mismatch.note
        if len(piece.frames) > 1:
            note = f"No description fits this frame; it is listed under the nearest. {note}"
    notes = [note, *(reception.notes if reception else ())]
    if error := scored.check_error:
        result.keep_traceback("A description could not be checked.", error)
        notes.append(f"It was not checked against its description ({error!r}); please report this.")
    used = {one.number for one in reception.hydrophones} if reception else set()
    if scored.monitors:
        notes.append(monitor_note(scored.monitors, combined=bool(used & {*scored.monitors})))
    if lost := source.not_finite.share(start, stop):
        notes.append(f"{_percent(lost)} of its samples are NaN or infinite and were taken as 0.")
    columns: dict[str, Any] = {
        "start_s": found.start_s - piece.offset_s,
        "description": found.description,
        "status": status,
        "note": " ".join(filter(None, notes)),
        "monitors": " ".join(map(str, scored.monitors)),
    }
    if scored.mismatch and status == Status.MISMATCH:
        columns["unchecked"] = found.status, bool(scored.mismatch.changes)
    if not scored.frame.waveform:
        columns["blocks"] = scored.frame.blocks
    if reception:
        columns |= _measurements(reception)
        columns["clipped"] = source.clipped.share(start, stop) if source.has_limits else math.nan
    return columns


def _other_payload(
    scored: ScoredFrame, outcomes: list[MethodResult], columns: dict[str, Any]
) -> dict[str, Any]:
    """The status and note of a frame whose description holds another packet's payload."""
    if (
        columns["status"] in UNPOOLED
        or not (outcomes and scored.settings.check)
        or not all(one.figures["ber"] >= POOR_BER for one in outcomes)
    ):
        return {}
    # One FFT judges, whichever methods are run, so that the verdict does not depend on them.
    plain = scored.outcome("single", scored=False).output
    if not (mismatch := plain and other_payload(plain.soft, scored.frame)):
        return {}
    note = f"{mismatch.note} {columns['note']}".strip()
    return {"status": Status.MISMATCH, "note": note, "unchecked": (columns["status"], False)}


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def _measurements(reception: Reception) -> dict[str, Any]:
    heard = reception.hydrophones
    # A real signal has half the power of its analytic one.
    powers = reception.levels().mean(axis=1) / 2
    level_db, noise_db = 10 * np.log10(np.where(powers > 0, powers, np.nan))
    delay_spread_s, beyond_guard = reception.echoes()
    return {
        "doppler": reception.doppler,
        "measured_doppler": reception.measured_doppler,
        "snr_db": reception.snr_db,
        "rejected_db": reception.rejected_db,
        "burst_db": reception.burst_db,
        "offset_hz": reception.offset_hz,
        "level_db": float(level_db),
        "noise_db": float(noise_db),
        "delay_spread_s": delay_spread_s,
        "beyond_guard": beyond_guard,
        "hydrophones": " ".join(str(one.number) for one in heard),
        "dead_hydrophones": " ".join(map(str, reception.dead)),
    }


def _method_columns(method: str, outcome: MethodResult, result: PieceResult) -> dict[str, Any]:
    if (output := outcome.output) is None:
        assert outcome.error is not None
        status, note = method_failure(method, outcome.error)
        if status == Status.METHOD_ERROR:
            result.keep_traceback(f"The method {method} failed.", outcome.error)
        return {"status": status, "note": note}
    return outcome.figures | {"model": output.model, "note": " ".join(output.notes)}


def _arrays(output: Demodulation, frame: Frame, keeps: Kept) -> Iterator[tuple[str, Any]]:
    if keeps.symbols:
        yield "soft", output.soft.astype(np.complex64)
        yield "bits", frame.alphabet.to_bits(frame.alphabet.nearest(output.soft))
        yield "llr", output.llr(frame).astype(np.float32)
        if frame.code:
            yield "info_bits", decode(output.for_decoder(frame), frame)
    if keeps.payloads:
        yield "payload", np.frombuffer(packet_in(output.for_decoder(frame), frame).payload, "u1")


def _channel(
    scored: ScoredFrame, auto: Demodulation | None, result: PieceResult
) -> tuple[dict[str, Any], Any]:
    """A frame's channel with its columns. A failure here must not cost the frame its figures."""
    from tankbench.processing.measure.measurement import measure

    assert scored.found.reception is not None
    try:
        channel = measure(scored.frame, scored.found.reception, scored.settings, auto)
    except InputError as error:
        return {"channel_note": f"It was not measured: {error}"}, None
    except Exception as error:
        result.keep_traceback("A channel could not be measured.", error)
        return {"channel_note": f"It was not measured ({error!r}); please report this."}, None
    return {name: getattr(channel, name) for name in CHANNEL_FIGURES} | {
        "channel_fit_db": channel.fit_db,
        "channel_bounds": " ".join(f"{name}:{side}" for name, side in channel.bounds.items()),
        "channel_note": " ".join(channel.notes),
    }, channel


def _survey_figures(
    survey: Survey, recording: Recording, frame: Frame, settings: Settings, span_s: Sequence[float]
) -> dict[str, Any]:
    """What a stretch of a recording holds in place of a frame, as ``no_frame_note`` needs it."""
    start_s, stop_s = span_s
    first = max(int(np.searchsorted(survey.times_s, start_s, "right")) - 1, 0)
    inside = slice(first, max(int(np.searchsorted(survey.times_s, stop_s)), first + 1))
    power = survey.band_power[inside]
    loudest_s = max(float(survey.times_s[inside][power.argmax()]), start_s)
    hint = None
    if power.max() > 10 ** (SOUND_DB / 10) * power.min():
        with contextlib.suppress(InputError):
            hint = preamble_hint(recording, frame, settings, start_s, stop_s)
    return {
        "hint": hint.note if hint else "",
        "correlation": float(survey.correlation[inside].max()),
        "threshold": survey.threshold,
        "quiet": float(power.min()),
        "loud": float(power.max()),
        "strongest_hz": _strongest_hz(recording, np.linspace(start_s, stop_s, 4, False), loudest_s),
    }


def _strongest_hz(recording: Recording, times_s: Any, loudest_s: float) -> float:
    """Where the spectrum of a few excerpts peaks, DC aside."""
    count, rate_hz = min(_EXCERPT, recording.length), recording.sample_rate_hz
    power = np.zeros(count)
    for time_s in [*times_s, loudest_s]:
        start = min(max(int(time_s * rate_hz), 0), recording.length - count)
        try:
            samples = np.nan_to_num(recording.read(start, start + count), posinf=0, neginf=0)
        except InputError:
            continue
        samples = (samples - samples.mean(axis=0)) * np.hanning(count)[:, None]
        power += np.sum(np.abs(np.fft.fft(samples, axis=0)) ** 2, axis=1)
    offset_hz = float(np.fft.fftfreq(count, 1 / rate_hz)[power.argmax()])
    return abs(offset_hz) if recording.center_hz is None else recording.center_hz + offset_hz
