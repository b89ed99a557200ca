"""Hand out frames to the workers until every point has ended."""

import math
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence

from tankbench.processing.demod.registry import check_methods
from tankbench.processing.settings import Settings

from ..campaign.config.campaign import Campaign, Point
from ..journal import Journal
from ..pool import Pool
from ..text import counted
from .store import Store
from .tally import Tally, Target
from .trial import Outcome, Trial, point_key, run_trial

# Enough to outweigh the sending of a task, and few to waste when a point ends.
_FRAMES_A_TRIAL = 4
_PROGRESS_EVERY_S = 0.5
# Another processor rounds differently, which moves a frame's MSE by far less than this.
_SAME_MSE_DB = 0.01


class Sweep:
    """A campaign's points, with ``tallies`` by point key and then by method."""

    def __init__(self, campaign: Campaign, settings: Settings, target: Target) -> None:
        self._campaign, self._settings, self._target = campaign, settings, target
        self._plugins = check_methods(settings.methods)
        self._points = {point_key(point): point for point in campaign.points}
        self.tallies = {
            key: {method: Tally(point.frame, target) for method in settings.methods}
            for key, point in self._points.items()
        }

    def results(self) -> list[tuple[Point, Mapping[str, Tally]]]:
        """Each point with its tallies, in the order of the sweep."""
        return [(point, self.tallies[key]) for key, point in self._points.items()]

    def _trial(self, key: str, frames: Mapping[int, Sequence[str]]) -> Trial:
        seed = self._campaign.options.seed
        return Trial(self._points[key], frames, seed, self._settings, self._plugins)

    def resume(self, store: Store, pool: Pool, journal: Journal) -> None:
        """Count the stored frames of each method that still gives the same results."""
        for method in self._changed_methods(store, pool):
            journal.alarm(
                f"{method} no longer gives its stored results, so it starts again: its code has "
                "changed, or draws random numbers of its own."
            )
            store.forget(method)
        for key, tallies in self.tallies.items():
            for method, tally in tallies.items():
                tally.add(store.outcomes.get((key, method), {}))
        if done := self._frames()[0]:
            journal.say(f"Going on from {counted(done, 'stored frame')}.")
        if gone := {key for key, _ in store.outcomes} - self._points.keys():
            journal.say(f"The sweep no longer has {counted(len(gone), 'stored point')}.")

    def _changed_methods(self, store: Store, pool: Pool) -> list[str]:
        """Simulate each point's worst frame again: no hash covers all of a user's code."""
        frames: dict[str, dict[int, list[str]]] = {}
        for (key, method), stored in store.outcomes.items():
            if stored and method in self.tallies.get(key, {}):
                worst = max(stored, key=lambda index: (stored[index].bit_errors, -index))
                frames.setdefault(key, {}).setdefault(worst, []).append(method)
        changed = set()
        for trial, results in pool.run(run_trial, map(self._trial, frames, frames.values())):
            key = point_key(trial.point)
            for method, outcomes in results.items():
                ((index, now),) = outcomes.items()
                if not isinstance(now, Outcome):
                    # Its stored frames cannot be confirmed, and a slip should not cost them.
                    self.tallies[key][method].add({0: now})
                elif not _same(now, store.outcomes[key, method][index]):
                    changed.add(method)
        return sorted(changed)

    def run(self, store: Store, pool: Pool, journal: Journal) -> None:
        """Simulate until every method has ended at every point."""
        running = {key for key in self._points if self._running(key)}
        shown_at = -math.inf
        for trial, results in pool.run(run_trial, self._trials()):
            key = point_key(trial.point)
            for method, outcomes in results.items():
                store.add(key, method, outcomes)
                if (tally := self.tallies[key][method]).running:
                    tally.add(outcomes)
                    if not tally.running:
                        frames = counted(len(tally.counted), "frame")
                        journal.log(f"{method} ended {trial.point} after {frames}: {tally.status}")
            if not self._running(key):
                running.discard(key)
            if not running or time.monotonic() - shown_at >= _PROGRESS_EVERY_S:
                journal.progress(*self._frames())
                shown_at = time.monotonic()
            if not running:
                return  # without waiting for frames that are no longer needed

    def _running(self, key: str) -> bool:
        return any(tally.running for tally in self.tallies[key].values())

    def _trials(self) -> Iterator[Trial]:
        """The points take turns, so that a stopped run has the whole curve in rough."""
        turns = deque((key, 0) for key in self._points)
        while turns:
            key, start = turns.popleft()
            tallies = self.tallies[key]
            if not self._running(key):
                continue
            start = max(start, min(len(one.counted) for one in tallies.values() if one.running))
            indices = range(start, start + _FRAMES_A_TRIAL)
            frames = {i: [m for m, one in tallies.items() if one.needs(i)] for i in indices}
            if indices.stop < self._target.max_frames(self._points[key].frame):
                turns.append((key, indices.stop))
            if frames := {index: methods for index, methods in frames.items() if methods}:
                yield self._trial(key, frames)

    def _frames(self) -> tuple[int, float]:
        """The frames that are counted, and how many there will be in the end."""
        points = [tallies.values() for tallies in self.tallies.values()]
        done = sum(max(len(tally.counted) for tally in own) for own in points)
        return done, sum(max(tally.expected_frames() for tally in own) for own in points)


def _same(now: Outcome, before: Outcome) -> bool:
    return (
        (now.found, now.bit_errors, now.info_bit_errors) == before[1:4]
        and abs(now.mse_db - before.mse_db) <= _SAME_MSE_DB
        and math.isclose(now.achievable_rate_bps, before.achievable_rate_bps, rel_tol=1e-3)
    )
