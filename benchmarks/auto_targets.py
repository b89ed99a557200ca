"""The auto receiver against the paper's four methods: errors, lost frames and speed.

python benchmarks/auto_targets.py [--frames N] [--only TABLE ...] [--packets FOLDER]

Seeds start at 100,000 and draw the channels too; those below 1,000 were used in development.
FOLDER holds real packets, each in a folder of its own with frame.toml and rx.wav.
"""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from tankbench import Frame, Settings, propagate, receive, score
from tankbench.datasets.descriptions.frame_file import load_frame
from tankbench.processing.demod.methods import demodulate
from tankbench.processing.settings import PAPER_METHODS

RATE = 96_000
FIRST_SEED = 100_000
METHODS = (*PAPER_METHODS, "auto")
Table = dict[str, Any]
Draw = Callable[[np.random.Generator], Table]


def sparse(rng: np.random.Generator, paths: int = 0, spread: float = 0.0) -> Table:
    """3 to 6 paths within 2 to 12 ms, any of them the strongest, with scales within ±spread."""
    paths = paths or int(rng.integers(3, 7))
    gains = rng.uniform(0.1, 0.9, paths)
    gains[rng.integers(paths)] = 1
    return {
        "delays_s": np.sort(rng.uniform(0, rng.uniform(2e-3, 12e-3), paths)),
        "gains": gains,
        "phases_deg": rng.uniform(0, 360, paths),
        "path_dopplers": rng.uniform(-spread, spread, paths),
    }


def moving(rng: np.random.Generator) -> Table:
    """1 m/s² either way, at a scale that stays within 1e-2 for most of a second."""
    return {"doppler": rng.uniform(-9.4e-3, 9.4e-3), "acceleration_m_s2": rng.choice([-1.0, 1.0])}


def tank(rng: np.random.Generator, **more: Any) -> Table:
    size = rng.uniform([3, 2, 1.5], [6, 4, 3])
    places = {key: size * rng.uniform(0.2, 0.8, 3) for key in ("projector_m", "hydrophone_m")}
    return {"model": "tank", "size_m": size, **places, **more}


def sea(rng: np.random.Generator, **more: Any) -> Table:
    place = {"depth_m": rng.uniform(12, 80), "range_m": rng.uniform(300, 3000)}
    return {"model": "shallow-water", "speed_m_s": rng.uniform(-3, 3), **place, **more}


def layout(carriers: int, **more: Any) -> Table:
    return {"carriers": carriers, "blocks": 8192 // carriers, **more}


PATHS: list[tuple[str, Table, Draw]] = [
    ("four-path", {}, lambda r: {"doppler": 3e-4, "path_dopplers": r.uniform(-1.5e-4, 1.5e-4, 4)}),
    ("3 to 6 paths", {}, lambda r: sparse(r, spread=1.5e-4)),
    ("..., common motion", {}, lambda r: sparse(r, spread=1.5e-4) | moving(r)),
    ("..., K = 256", layout(256), lambda r: sparse(r, spread=1.5e-4)),
    ("..., K = 2048", layout(2048), lambda r: sparse(r, spread=1.5e-4)),
    ("..., zero padding", {"guard": "zp"}, lambda r: sparse(r, spread=1.5e-4)),
    ("..., no postamble", {"postamble": False}, lambda r: sparse(r, spread=1.5e-4)),
    ("12 paths", {}, lambda r: sparse(r, 12, 1.5e-4)),
]
MODELS: list[tuple[str, Table, Draw]] = [
    ("tank, walls 6 dB", {}, tank),
    ("tank, walls 2 dB", {}, lambda r: tank(r, wall_loss_db=2)),
    ("tank, 3 dB, K = 256", layout(256), lambda r: tank(r, wall_loss_db=3)),
    ("tank, zp, 15 dB", {"guard": "zp"}, lambda r: tank(r, snr_db=15)),
    ("shallow, 12 dB", {}, lambda r: sea(r, snr_db=12)),
    ("shallow, Rayleigh", {}, lambda r: sea(r, micro_path_gain=0.2)),
    ("shallow, bare rays", {}, lambda r: sea(r, fading=False)),
    ("paper's water", {}, lambda r: {"model": "paper"}),
    ("impulses, 8 dB", {}, lambda r: sparse(r) | {"noise": "impulsive", "snr_db": 8}),
    ("3 dB", {}, lambda r: sparse(r) | {"snr_db": 3}),
    ("16-PSK, 25 dB", {"psk_order": 16}, lambda r: sparse(r) | {"snr_db": 25}),
    ("4 hydrophones, 5 dB", {}, lambda r: sparse(r) | {"hydrophones": 4, "snr_db": 5}),
]


@dataclass(frozen=True)
class Trial:
    """Each method's bit errors in one frame, and the share of real time that auto took."""

    errors: NDArray[np.int64]
    bits: int
    load: float


def run(samples: NDArray[Any], rate_hz: float, frame: Frame) -> Trial:
    results = receive(samples, rate_hz, frame, Settings(methods=PAPER_METHODS))
    bits = int((~frame.pilot_mask).sum() * math.log2(frame.psk_order))
    result = next((result for result in results if result.reception), None)
    if result is None or result.reception is None:
        print("(a frame was not found, and counts as half wrong)")
        return Trial(np.full(len(METHODS), bits // 2), bits, 0.0)
    load = math.inf
    for _ in range(3):  # other work on the machine slows a frame, so slow ones are timed again
        start_s = time.process_time()
        soft = result.soft | {"auto": demodulate(result.reception, "auto")}
        load = min(load, (time.process_time() - start_s) / frame.duration_s)
        if load < 1 / 6:
            break
    return Trial(np.array([score(soft[name], frame).bit_errors for name in METHODS]), bits, load)


def simulate(changes: Table, draw: Draw, seed: int) -> Trial:
    frame = Frame(seed=seed, **changes)
    table = draw(np.random.default_rng(seed))
    return run(propagate(frame, table, RATE, seed=seed).samples, RATE, frame)


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def compare(cases: list[tuple[str, Table, Draw]], frames: int) -> None:
    row("case", "bits", *METHODS, "× real time: median, worst")
    for number, (name, changes, draw) in enumerate(cases):
        trials = [simulate(changes, draw, FIRST_SEED + 1000 * number + n) for n in range(frames)]
        loads = [trial.load for trial in trials]
        speed = f"{1 / np.median(loads):.0f}, {1 / max(loads):.1f}"
        row(name, sum(t.bits for t in trials), *np.sum([t.errors for t in trials], 0), speed)


def motion(frames: int) -> None:
    """Half the frames meet the four-path channel; each is sent still and moving."""
    row("K", "SNR, dB", "single, still", "psfft, moving", "auto, moving")
    for carriers in (64, 256, 1024, 2048):
        for snr_db in (12, 20, 30):

            def water(rng: np.random.Generator, snr_db: float = snr_db) -> Table:
                return (sparse(rng) if rng.random() < 0.5 else {}) | {"snr_db": snr_db}

            first = FIRST_SEED + 100 * (carriers + snr_db)
            still, moved = (
                np.sum(
                    [simulate(layout(carriers), draw, first + n).errors for n in range(frames)], 0
                )
                for draw in (water, lambda rng: water(rng) | moving(rng))
            )
            row(carriers, snr_db, still[0], moved[3], moved[4])


def divergence(frames: int) -> None:
    """A frame is lost if a quarter of its bits are wrong, and twice as many as a method's."""
    cases = PATHS + MODELS + [("", layout(2048), lambda r: moving(r) | {"snr_db": 12})] * 4
    lost, worse = np.zeros(len(METHODS), int), 0
    for n in range(frames):
        name, changes, draw = cases[n % len(cases)]
        trial = simulate(changes, draw, 10 * FIRST_SEED + n)
        lost += (trial.errors > trial.bits / 4) & (trial.errors > 2 * trial.errors.min())
        best = trial.errors[:-1].min()
        # Errors come in pairs, and both counts vary.
        if trial.errors[-1] > best + 3 * math.sqrt(4 * best + 4):
            worse += 1
            print(f"frame {n} ({name}): {trial.errors}")
    row("frames", *(f"lost by {name}" for name in METHODS), "auto worse than the best")
    row(frames, *lost, worse)


def packets(folder: Path) -> None:
    trials = []
    for path in sorted(folder.glob("*/frame.toml")):
        samples, rate_hz = soundfile.read(path.with_name("rx.wav"))
        trials.append(run(samples, rate_hz, load_frame(path)))
    row("packets", "bits", *METHODS)
    row(len(trials), sum(t.bits for t in trials), *np.sum([t.errors for t in trials], axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["paths", "motion", "models", "divergence"]
    parser.add_argument(
        "--frames", type=int, default=20, help="to a row; divergence takes 50 times"
    )
    parser.add_argument("--only", nargs="*", choices=names, default=names)
    parser.add_argument("--packets", type=Path)
    args = parser.parse_args()
    tables: dict[str, Callable[[], None]] = {
        "paths": lambda: compare(PATHS, args.frames),
        "motion": lambda: motion(args.frames // 2),
        "models": lambda: compare([("four-path", {}, lambda r: {}), *MODELS], args.frames),
        "divergence": lambda: divergence(50 * args.frames),
    }
    with threadpool_limits(1):
        simulate({}, moving, 0)  # compiles the loops
        for name in args.only:
            print(f"\n{name}")
            tables[name]()
        if args.packets:
            print("\npackets")
            packets(args.packets)


if __name__ == "__main__":
    main()
