"""A few frames of one point, sent, received and scored: the unit of work."""

import dataclasses
import hashlib
import json
import traceback
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tankbench.processing.demod.methods import run_method
from tankbench.processing.demod.registry import Demodulator, register_demodulator
from tankbench.processing.demod.result import NotApplicable
from tankbench.processing.dsp.source import ArraySource
from tankbench.processing.errors import TankbenchError
from tankbench.processing.metrics import score, score_llrs
from tankbench.processing.settings import Settings
from tankbench.processing.sync.front_end import receptions
from tankbench.processing.sync.reception import Reception
from tankbench.processing.waveform.frame import Frame

from ..campaign.bench.waveform import simulate_shot
from ..campaign.config.campaign import Point
from ..campaign.config.fingerprint import plain
from ..results.tables.columns import Status


class FrameOutcome(NamedTuple):
    """One method's figures for one frame. ``snr_db`` is the true one, and None without noise."""

    snr_db: float | None
    found: bool = False
    bit_errors: int = 0
    info_bit_errors: int = 0
    mse_db: float = 0.0
    achievable_rate_bps: float = 0.0


class Failure(NamedTuple):
    """Why a frame has no outcome; ``details`` is the traceback, for the log."""

    status: Status
    note: str
    details: str = ""


class FrameBatch(NamedTuple):
    """``frames`` maps a frame's index within ``point`` to the methods that still need it."""

    point: Point
    frames: Mapping[int, Sequence[str]]
    seed: int
    settings: Settings
    plugins: Mapping[str, Demodulator]


# For each method, by the frame's index.
Results = dict[str, dict[int, FrameOutcome | Failure]]


def point_key(point: Point) -> str:
    """A point's name by its swept values, which stays the same when others join the sweep."""
    return json.dumps(plain(dict(point.swept)))


def run_frames(batch: FrameBatch) -> Results:
    """Never raises for the sake of one frame: the other methods and points must go on."""
    for name, demodulator in batch.plugins.items():
        register_demodulator(name, demodulator)
    results: Results = {}
    for index, methods in batch.frames.items():
        outcomes: list[FrameOutcome | Failure]
        try:
            frame, reception, snr_db = _receive(batch, index)
            outcomes = [_score(m, reception, frame, batch.settings, snr_db) for m in methods]
        except Exception as error:
            outcomes = [_failure(Status.FAILED, "The simulation failed", error)] * len(methods)
        for method, outcome in zip(methods, outcomes, strict=True):
            results.setdefault(method, {})[index] = outcome
    return results


def _receive(batch: FrameBatch, index: int) -> tuple[Frame, Reception | None, float | None]:
    """The frame that was sent, its reception unless it was missed, and the true SNR."""
    point = batch.point
    name = f"{batch.seed} {point_key(point)} {index}"
    rng = np.random.default_rng(int.from_bytes(hashlib.sha256(name.encode()).digest()))
    frame = point.frame.with_random_data(int(rng.integers(2**63)))
    heard = simulate_shot(dataclasses.replace(point, frame=frame), rng)
    source = ArraySource(heard.samples, heard.sample_rate_hz)
    whole = [one for one in receptions(source, point.frame, batch.settings) if one.reception]
    nearest = min(whole, key=lambda one: abs(one.start_s - point.signal.lead_s), default=None)
    return frame, nearest.reception if nearest else None, heard.truth["snr_db"]


def _score(
    method: str, reception: Reception | None, frame: Frame, settings: Settings, snr_db: float | None
) -> FrameOutcome | Failure:
    if reception is None:
        return FrameOutcome(snr_db)
    try:
        output = run_method(reception, method, settings)
        symbols, bits = score(output.soft, frame), score_llrs(output.llr(frame), frame)
    except NotApplicable as reason:
        return Failure(Status.NOT_APPLICABLE, str(reason))
    except (Exception, SystemExit) as error:  # a user's code can raise anything
        return _failure(Status.METHOD_ERROR, f"{method} failed", error)
    mse_db, rate_bps = round(symbols.mse_db, 4), round(bits.achievable_rate_bps, 2)
    return FrameOutcome(snr_db, True, symbols.bit_errors, bits.info_bit_errors, mse_db, rate_bps)


def _failure(status: Status, what: str, error: BaseException) -> Failure:
    why = str(error) if isinstance(error, TankbenchError) else repr(error)
    return Failure(status, f"{what}: {why}", traceback.format_exc())
