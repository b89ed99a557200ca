"""Tune on some frames, measure on others, and write the results."""

import dataclasses
import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd

import tankbench
from tankbench.datasets.atomic import replacing
from tankbench.processing import checks

from ..pool import MAX_WORKERS, Pool
from .claims import check_claims
from .plan import FULL, GRID, QUICK, Condition, SweepPlan, Tuning
from .plots import plot_sweeps
from .pooling import best_tunings, pool
from .trials import Trial, run_trial

MAX_FRAMES = 2000
Progress = Callable[[int, int], None]


def measure(
    plan: SweepPlan, seed: int, workers: int = 1, progress: Progress | None = None
) -> pd.DataFrame:
    """A row for each reported frame, point and method, at the tuning that suited other frames."""
    points = {carriers: plan.points(carriers) for carriers in plan.carriers}
    total, done = sum(map(len, points.values())) * (plan.tuning_frames + plan.frames), 0

    def run(
        for_tuning: bool, count: int, tunings: Callable[[Condition, str], tuple[Tuning, ...]]
    ) -> pd.DataFrame:
        nonlocal done
        candidates = {
            carriers: {
                point: {m: (None,) if m == "single" else tunings(point, m) for m in point.methods}
                for point in own
            }
            for carriers, own in points.items()
        }
        trials = [
            Trial(seed, for_tuning, n, *each) for n in range(count) for each in candidates.items()
        ]
        rows = []
        for trial, scored in zip(trials, processes.map(run_trial, trials), strict=True):
            rows += scored
            done += len(trial.candidates)
            if progress:
                progress(done, total)
        return pd.DataFrame(rows)

    with Pool(workers) as processes:
        best = best_tunings(run(True, plan.tuning_frames, lambda *_: GRID))
        return run(False, plan.frames, lambda *key: (best[key],))


def reproduce(
    out: str | os.PathLike[str],
    *,
    quick: bool = False,
    frames: int | None = None,
    seed: int = 0,
    workers: int = 1,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Run the paper's three sweeps, and write paper.csv, its plots and the claims.

    Parameters
    ----------
    out : path
        The folder to write.
    quick : bool
        Fewer points, frames and channels.
    frames : int, optional
        Frames reported at each point: 100 by default, or 6 if ``quick``.
    seed : int
        Draws the symbols, the noise and the fading.
    workers : int
        Processes to use. The result does not depend on it.
    progress : callable, optional
        Called as ``progress(done, total)``, in frames.

    Returns
    -------
    DataFrame
        The rows of paper.csv.
    """
    plan = QUICK if quick else FULL
    if frames is not None:
        frames = checks.integer("frames", frames, 2, MAX_FRAMES)
        plan = dataclasses.replace(plan, frames=frames, tuning_frames=max(2, round(frames / 4)))
    seed = checks.integer("seed", seed, 0, 2**63 - 1)
    workers = checks.integer("workers", workers, 1, MAX_WORKERS)
    out = Path(out)
    out.mkdir(parents=True, exist_ok=True)
    # A folder that cannot be written should be found before the minutes are spent.
    tempfile.TemporaryFile(dir=out).close()

    scores = measure(plan, seed, workers, progress)
    table = pool(scores, plan)
    for name, rows in [("paper-frames", scores), ("paper", table), ("claims", check_claims(table))]:
        with replacing(out / f"{name}.csv") as temporary:
            rows.to_csv(temporary, index=False, float_format="%.6g", encoding="utf-8")
    record = {"version": tankbench.__version__, "seed": seed, **dataclasses.asdict(plan)}
    record["grid"] = [tuning._asdict() for tuning in GRID]
    with replacing(out / "paper.json") as temporary:
        temporary.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
    plot_sweeps(table, out)
    return table
