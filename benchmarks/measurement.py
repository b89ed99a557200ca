"""The measured channel against an independent simulator of doubly spread water.

python benchmarks/measurement.py spreads       both spreads over the truth, and the time taken
python benchmarks/measurement.py replay FILE   another frame through the saved file, as a figure

The Doppler spread is given as a share of the block rate.
"""

import dataclasses
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import uwa_channels
from field import show
from threadpoolctl import threadpool_limits

from tankbench import Frame, InputError, Settings, measure_channel, transmit, write_channel
from tankbench.hil.report.charts.chart import Axis, Chart, Series, numbered_style
from tankbench.hil.report.charts.figures import figures, save_figure
from tankbench.processing.dsp.source import ArraySource
from tankbench.processing.measure.measurement import measure
from tankbench.processing.receiver import scored_frames

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.doubly_spread import Water, error_db, with_noise

RATE_HZ = 96_000
FRAMES = [
    Frame(seed=1),
    Frame(13e3, 5e3, 512, 12, "zp", 0.025, scheme="coherent", pilot_spacing=4, seed=2),
    Frame(20e3, 8e3, 256, 30, scheme="time-differential", training_blocks=1, guard_s=0.01, seed=3),
]
FIRST_SEED = 100  # those below were used in development


def heard(
    frame: Frame, share: float, snr_db: float, hydrophones: int, seed: int
) -> tuple[Water, np.ndarray]:
    rng = np.random.default_rng(seed)
    span_s, scale = frame.guard_s * rng.uniform(0.3, 1), rng.uniform(-1e-3, 1e-3)
    water = Water.draw(seed, frame.center_hz, share / frame.block_period_s, span_s, scale=scale)
    clean = water.carry(transmit(frame, RATE_HZ), RATE_HZ, frame.bandwidth_hz, hydrophones)
    return water, with_noise(clean, RATE_HZ, frame, snr_db, seed)


def spreads() -> None:
    show(
        "spread",
        "SNR",
        "data",
        "delay",
        "Doppler",
        "called bounds",
        "time over auto's: median, most",
    )
    cases = [(share, 20, True) for share in (0, 0.02, 0.1, 0.25, 0.5, 1)]
    for share, snr_db, known in [
        *cases,
        (0.1, 5, True),
        (0.1, 0, True),
        (0.02, 20, False),
        (0.25, 20, False),
    ]:
        rows = []
        for n in range(12):
            frame, count = FRAMES[n % 3], (1, 1, 4, 12)[n // 3]
            water, samples = heard(frame, share, snr_db, count, FIRST_SEED + n)
            frame = frame if known else frame.pilots_only()
            source = ArraySource(samples, RATE_HZ, None)
            for scored in list(scored_frames(source, [frame], Settings(), check=False))[:1]:
                assert scored.found.reception
                times_s = [time.process_time()]
                auto = scored.outcome("auto", scored=False).output
                times_s.append(time.process_time())
                channel = measure(frame, scored.found.reception, Settings(), auto)
                times_s.append(time.process_time())
                delay = channel.rms_delay_spread_s / water.rms_delay_spread_s
                doppler = channel.doppler_spread_hz / (water.doppler_spread_hz or 1)
                bounded = (
                    "rms_delay_spread_s" in channel.bounds or "upper" in channel.bounds.values()
                )
                rows.append([delay, doppler, bounded, np.divide(*np.diff(times_s)[::-1])])
        delay, doppler, bounded, cost = np.transpose(rows)
        sure = (bounded == 0) | bounded.all()  # bounds are left out of the ranges, if not all
        ranges = [f"{one.min():.2f} to {one.max():.2f}" for one in (delay[sure], doppler[sure])]
        ranges[1] += " Hz" * (not share)
        data = "known" if known else "decided"
        show(
            share,
            f"{snr_db} dB",
            data,
            *ranges,
            f"{bounded.sum():.0f} of {len(rows)}",
            f"{np.median(cost):.1f}, {cost.max():.1f}",
        )


def replay_error_db(path: Path, share: float, snr_db: float, seed: int) -> float:
    frame = FRAMES[seed % 3]
    water, samples = heard(frame, share, snr_db, 1, seed)
    try:
        write_channel(path, measure_channel(samples, RATE_HZ, frame))
    except InputError:
        return 0.0
    other = dataclasses.replace(frame, seed=seed, preamble="hfm-down", guard_s=0.9 * frame.guard_s)
    sent = transmit(other, RATE_HZ)
    with h5py.File(path) as file:
        replayed = uwa_channels.replay(sent, RATE_HZ, [0], file, start=0)[:, 0]
    true = water.carry(sent, RATE_HZ, frame.bandwidth_hz)[:, 0]
    return error_db(replayed, true, RATE_HZ, frame.occupied_hz)


def replay(figure: str) -> None:
    shares, series = np.array([0.01, 0.03, 0.1, 0.25, 0.5, 1]), []
    show("SNR", *shares)
    with tempfile.TemporaryDirectory() as folder:
        for n, snr_db in enumerate((0, 10, 20, 30)):
            seeds, path = range(FIRST_SEED, FIRST_SEED + 3), Path(folder) / "channel.mat"
            errors = np.array(
                [[replay_error_db(path, s, snr_db, k) for k in seeds] for s in shares]
            )
            show(f"{snr_db} dB", *(f"{one.min():.0f} to {one.max():.0f}" for one in errors))
            ends = errors.min(axis=1), errors.max(axis=1)
            series.append(
                Series(f"{snr_db} dB", numbered_style(n), shares, np.median(errors, axis=1), ends)
            )
    axes = Axis("Doppler spread over the block rate", log=True), Axis("Error of the replay (dB)")
    (drawn,) = figures([Chart("error", "", *axes, series, rules=[(-15, "")])]).values()
    save_figure(drawn, Path(figure))


if __name__ == "__main__":
    with threadpool_limits(1):
        {"spreads": spreads, "replay": replay}[sys.argv[1]](*sys.argv[2:])
