"""Each real frame replayed through its own measured channel and noise, against the real BER.

python benchmarks/field_replay.py FOLDER [--noise measured|residual] [CASE ...]

FOLDER is as for field.py. Each cell gives the real bit errors, then the mean of the replayed ones,
scaled to as many bits. A frame that is not found again has half of its bits wrong.
"""

import argparse
import contextlib
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from field import CASES, show
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from tankbench import (
    Frame,
    InputError,
    Settings,
    load_frame,
    open_recording,
    propagate,
    receive,
    score,
    write_channel,
)
from tankbench.processing.measure.measurement import measure
from tankbench.processing.receiver import ScoredFrame, scored_frames

METHODS = ("single", "pfft", "ffft", "psfft", "auto")
REPLAYS = 2
FEW = 10  # errors that are added to both counts, below which a ratio is mostly chance


def cases(folder: Path) -> Iterator[tuple[str, list[Path], list[Path]]]:
    for name, (recording, description) in CASES.items():
        case = folder / "field" / name
        yield name, [case / recording], sorted(case.glob(description))
    for site in sorted(folder.glob("field/phones/*")):
        yield site.name, sorted(site.glob("rx/*.flac"))[::2], sorted(site.glob("k?0.toml"))
    for path in sorted(folder.glob("lake/*/frame.toml")):
        yield f"lake {path.parent.name}", [path.with_name("rx.wav")], [path]


def replayed_bers(frame: Frame, table: dict[str, object], seed: int) -> NDArray[np.float64]:
    sent = frame if (frame.sent[frame.data_mask] >= 0).all() else frame.with_random_data(seed)
    rate_hz = 2.5 * max(frame.occupied_hz[1], frame.preamble_band_hz[1])
    heard = propagate(sent, table, rate_hz, seed=seed, lead_s=1.0, trail_s=0.5)
    found = receive(heard.samples, rate_hz, sent, Settings(METHODS))
    near = min(
        (one for one in found if one.soft), key=lambda one: abs(one.start_s - 1), default=None
    )
    return np.array([score(near.soft[m], sent).ber if near else 0.5 for m in METHODS])


def compare(scored: ScoredFrame, path: Path, noise: str) -> NDArray[np.float64]:
    """Real and replayed errors by method, then the fit and the seconds of auto and of measuring."""
    assert scored.found.reception
    started = time.process_time()
    auto = scored.outcome("auto")
    between = time.process_time()
    channel = measure(scored.frame, scored.found.reception, scored.settings, auto.output)
    seconds = [between - started, time.process_time() - between]
    write_channel(path, channel)
    real = [scored.outcome(method).figures["bit_errors"] for method in METHODS]
    table = {"model": "uwa-channels", "file": path, "elements": "all", "noise": noise}
    bers = np.mean([replayed_bers(scored.frame, table, seed) for seed in range(REPLAYS)], axis=0)
    return np.array([*real, *bers * auto.figures["bits"], channel.fit_db, *seconds])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--noise", default="measured")
    args, ratios = parser.parse_intermixed_args(), []
    show("case", "frames", "fit (dB)", *METHODS, "time over auto's")
    with tempfile.TemporaryDirectory() as scratch:
        for name, recordings, descriptions in cases(args.folder):
            if args.names and name not in args.names:
                continue
            frames, rows = [load_frame(path) for path in descriptions], []
            for path in recordings:
                with open_recording(path) as recording:
                    for scored in scored_frames(recording, frames, Settings()):
                        if scored.found.reception and not scored.mismatch:
                            file = Path(scratch) / f"{name}-{len(rows)}.mat"
                            with contextlib.suppress(InputError):  # too weak to measure
                                rows.append(compare(scored, file, args.noise))
            total = np.sum(rows, axis=0)
            real, replayed = total[:-3].reshape(2, -1)
            ratios += list((replayed + FEW) / (real + FEW))
            cells = (f"{a:,.0f}; {b:,.0f}" for a, b in zip(real, replayed, strict=True))
            show(
                name,
                len(rows),
                f"{total[-3] / len(rows):.0f}",
                *cells,
                f"{total[-1] / total[-2]:.1f}",
            )
    near = np.abs(np.log2(ratios)) <= 1
    print(f"{near.sum()} of {near.size} are within a factor of 2.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
