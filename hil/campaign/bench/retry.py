"""What is repeated on a bench, when, and for how long.

From the inside out: a call that meets a fault is tried again, and an outage is waited out without
costing a try. A shot is taken again until its range suits it. A shot that has failed all the same
gets further turns between the rounds.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta

from tankbench.instruments.errors import (
    InstrumentError,
    LinkError,
    MissedTriggerError,
    RefusedError,
)
from tankbench.processing.errors import ConfigError

from .. import clock
from ..config.campaign import Campaign
from ..config.schedule import Schedule, Slot

# Enough to step the range up by 4 five times, which covers a guess that is 60 dB too low.
MAX_TAKES = 6
# Each wait doubles from the first figure to the second. An instrument that is restarting needs
# longer and longer to be left alone.
_BETWEEN_TRIES_S = 0.25, 30.0
# These waits stay short, so that a bench that has come back is noticed soon.
_BETWEEN_PROBES_S = 1.0, 10.0
# Failed shots wait longer, since each of their turns may fire.
_BETWEEN_TURNS_S = 5.0, 600.0


class OutageError(InstrumentError):
    """The bench stayed out of reach for as long as the run would wait."""


class TooLateError(RefusedError):
    """The schedule ended while a shot was being set up; no instrument is at fault."""


def _doubling(wait_s: float, longest_s: float) -> Iterator[timedelta]:
    while True:
        yield timedelta(seconds=wait_s)
        wait_s = min(2 * wait_s, longest_s)


@dataclass(frozen=True)
class RetryPolicy:
    """The rules for one stretch of a campaign, such as its start or a round.

    Attributes
    ----------
    campaign : Campaign
        Its ``retries`` and ``outage_s`` apply.
    waits_out_outages : bool
        Whether a bench that is out of reach is waited for, rather than an error.
    waits_until : datetime or None
        When the schedule ends such a wait; with None, it lasts ``outage_s``.
    deadline : datetime or None
        No shot is fired at or after it.
    """

    campaign: Campaign
    waits_out_outages: bool = False
    waits_until: datetime | None = None
    deadline: datetime | None = None

    @classmethod
    def at_start(cls, campaign: Campaign, first: Slot, last: Slot, resumed: bool) -> RetryPolicy:
        """The bench is waited for as long as any round could still be fired.

        One that has never answered more likely has a wrong address, which is best reported at
        once, unless that would cost a scheduled round.
        """
        now, outage = clock.now(), timedelta(seconds=campaign.options.outage_s)
        due = campaign.schedule != Schedule() and first.opens <= now + outage
        until = last.closes or (last.opens + outage if last.opens > now else None)
        return cls(campaign, resumed or due, until)

    @classmethod
    def in_round(cls, campaign: Campaign, slot: Slot) -> RetryPolicy:
        """A round that has begun is finished, unless the campaign's end comes first."""
        return cls(campaign, True, slot.closes, campaign.schedule.end_utc)

    @classmethod
    def after_round(cls, campaign: Campaign, until: datetime | None) -> RetryPolicy:
        """Further turns for failed shots must not delay what is due at ``until``."""
        return cls(campaign, True, until, until)

    def tries_again(self, error: InstrumentError) -> bool:
        """A refusal is final, unless it is of an absent device while outages are waited out."""
        absent = self.waits_out_outages and isinstance(error, LinkError)
        return absent or not isinstance(error, RefusedError)

    def waits_between_tries(self) -> list[timedelta]:
        """The wait before each further try of a call; emulated instruments need none."""
        waits = _doubling(*(0, 0) if self.campaign.require_bench().emulated else _BETWEEN_TRIES_S)
        return [next(waits) for _ in range(self.campaign.options.retries)]

    def outage_limit(self) -> datetime:
        """When the wait for an outage that begins now is given up."""
        return self.waits_until or clock.now() + timedelta(seconds=self.campaign.options.outage_s)

    def probe_times(self, limit: datetime) -> Iterator[datetime]:
        """When to ask again for a bench that is out of reach; the last time is ``limit``."""
        waits = _doubling(*_BETWEEN_PROBES_S)
        while clock.now() < limit:
            yield min(clock.now() + next(waits), limit)

    def turn_times(self) -> Iterator[datetime | None]:
        """When failed shots get a turn: at growing intervals, or with no deadline, once (None)."""
        if self.deadline is None:
            yield None
        waits = _doubling(*_BETWEEN_TURNS_S)
        while self.deadline and (due := clock.now() + next(waits)) < self.deadline:
            yield due

    def gives_turn(self, error: Exception, after_outage: bool) -> bool:
        """Whether a shot that failed with ``error`` gets a further turn."""
        if isinstance(error, RefusedError | ConfigError):  # it would only be refused again
            return False
        # Another try at once would only wait out the outage again, or fire with no trigger.
        hopeless = (OutageError, MissedTriggerError) if after_outage else MissedTriggerError
        return self.deadline is not None or not isinstance(error, hopeless)
