"""Firing a campaign's rounds on time, and keeping count of what became of each shot."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from tankbench.instruments.errors import InstrumentError
from tankbench.processing.errors import ConfigError

from ...journal import Journal
from ...text import counted, span, voltage
from .. import clock
from ..bench.session import BenchSession, TooLateError
from ..config.campaign import Campaign, Point, Shot
from ..config.schedule import Slot
from ..config.sweeps import describe
from .acquire import best_take, save
from .folder import Folder
from .forecast import Cost
from .interrupts import Interrupts


@dataclass
class Tally:
    """``captured`` has each capture's levels, and ``reasons`` why a shot has none, by name."""

    rounds: list[tuple[Slot, list[Shot]]]
    captured: dict[str, Any]
    reasons: dict[str, str] = field(default_factory=dict)

    @property
    def shots(self) -> list[Shot]:
        return [shot for _, shots in self.rounds for shot in shots]

    def open_shots(self, now: datetime) -> list[Shot]:
        """Those still to be fired, in slots that have not closed."""
        rounds = (shots for slot, shots in self.rounds if not slot.closed(now))
        return [shot for shots in rounds for shot in shots if shot.name not in self.captured]

    def miss(self, campaign: Campaign, shots: list[Shot], closed: datetime | None) -> int:
        """Record that the time for ``shots`` is over; one that failed in time keeps its reason."""
        assert closed is not None
        lost = [shot.name for shot in shots if shot.name not in self.captured]
        for name in lost:
            if not self.reasons.get(name, "").startswith("failed"):
                self.reasons[name] = f"missed: its time ran out at {campaign.schedule.show(closed)}"
        return len(lost)

    def write(self, folder: Folder, state: str) -> None:
        """Bring status.json up to date."""
        total = sum(len(shots) for _, shots in self.rounds)
        reasons = {name: why for name, why in self.reasons.items() if name not in self.captured}
        folder.write_status(state, len(self.captured), total, reasons)


@dataclass
class RoundRunner:
    """Goes through the rounds once."""

    session: BenchSession
    folder: Folder
    tally: Tally
    costs: Mapping[Point, Cost]
    interrupts: Interrupts
    journal: Journal

    def __post_init__(self) -> None:
        self._campaign = self.session.campaign
        self._total = len(self.tally.shots)
        self._settled = len(self.tally.captured)
        self._levels: Mapping[str, Any] | None = None
        self._left_s = self._forecast_s(self.tally.shots)
        self._last_round_s = self._forecast_s(self.tally.rounds[-1][1])
        # Measured against forecast time; they start equal, so the forecast stands at first.
        self._spent_s = self._foreseen_s = 1.0

    def _forecast_s(self, shots: list[Shot]) -> float:
        pending = (shot for shot in shots if shot.name not in self.tally.captured)
        return sum(self.costs[shot.point].seconds for shot in pending)

    def run(self) -> None:
        """Fire every shot that has no capture and whose time has not passed."""
        schedule, end = self._campaign.schedule, self._campaign.schedule.end_utc
        self.session.deadline = end
        if self.tally.captured:
            # The last run may have fired a moment ago; no tank rings for longer than a minute.
            pause_s = min(self._campaign.options.pause_s, 60)
            self.session.quiet_from = clock.now() + timedelta(seconds=pause_s)
        for number, (slot, shots) in enumerate(self.tally.rounds, 1):
            if any(shot.name not in self.tally.captured for shot in shots):
                if (wait_s := (slot.opens - clock.now()).total_seconds()) > 0:
                    self.journal.say(
                        f"Waiting {span(wait_s)} with the output off: round {number} of "
                        f"{len(self.tally.rounds)} starts at {schedule.show(slot.opens)}."
                    )
                self.session.wait_until(slot.opens)
            # A round that has begun is finished, unless the campaign's end comes first.
            too_late = slot.closed(clock.now())
            missed = []
            for shot in shots:
                self.interrupts.check()
                if shot.name in self.tally.captured:
                    self._levels = self.tally.captured[shot.name]
                elif too_late or (end and max(clock.now(), self.session.quiet_from) >= end):
                    missed.append(shot)
                else:
                    try:
                        self._fire(shot, slot)
                    except TooLateError:
                        missed.append(shot)
            if missed:
                self._miss(number, missed, slot.closes if too_late else end)

    def _miss(self, number: int, shots: list[Shot], closed: datetime | None) -> None:
        self._settled += self.tally.miss(self._campaign, shots, closed)
        self._left_s -= self._forecast_s(shots)
        self.journal.say(f"Round {number}: too late for {counted(len(shots), 'shot')}.")

    def _fire(self, shot: Shot, slot: Slot) -> None:
        cost, began = self.costs[shot.point], time.monotonic()
        self.folder.need_room(cost.size_bytes)
        try:
            take = best_take(self.session, shot, self._levels, self.journal)
        except TooLateError:
            raise
        except (InstrumentError, ConfigError) as error:
            self.tally.reasons[shot.name] = f"failed: {error}"
            self.journal.say(f"{shot.name} failed: {error}")
            self.journal.log("Where it failed:", error)
            outcome = "failed"
        except KeyboardInterrupt:
            self.tally.reasons[shot.name] = "aborted"
            raise
        else:
            take.metadata["scheduled_utc"] = slot.opens
            with self.interrupts.held():
                save(self.folder.captures / shot.name, self._campaign, shot, take)
                self._levels = self.tally.captured[shot.name] = take.metadata["levels"]
            outcome = f"peak {voltage(max(take.record.peak_v))}"
            if take.record.clipped:
                self.journal.say(
                    f"{shot.name} is clipped ({sum(take.record.clipped_samples)} samples) and is "
                    "kept so; lower the amplitude or the preamplifier's gain, or widen range_v."
                )
        self.tally.write(self.folder, "running")
        self._settled += 1
        self._spent_s += time.monotonic() - began
        self._foreseen_s += cost.seconds
        self._left_s -= cost.seconds
        text = f"{shot.name}: {outcome}; {describe(shot.point.swept)}".rstrip("; ")
        self.journal.progress(self._settled, self._total, self._time_left_s(), text)

    def _time_left_s(self) -> float:
        pace = self._spent_s / self._foreseen_s
        until_last_s = (self.tally.rounds[-1][0].opens - clock.now()).total_seconds()
        waiting_s = until_last_s + pace * self._last_round_s if until_last_s > 0 else 0.0
        return max(pace * self._left_s, waiting_s)
