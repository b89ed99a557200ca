"""What a campaign will take, in time and disk, without firing it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

from tankbench.datasets.formats.capture_frame import frame_nodes
from tankbench.instruments.drivers import Plan
from tankbench.processing.errors import ConfigError

from ...log import Log
from ...text import counted, size, span
from .. import clock
from ..bench.session import BenchSession
from ..config import wiring
from ..config.campaign import Campaign, Point, Shot
from ..config.loader import CampaignSource, load_campaign
from ..config.schedule import Slot
from ..interrupts import Interrupts
from .folder import SPARE_BYTES, Folder, free_bytes
from .resume import Resumption, resume

# Round guesses for a LAN instrument: its commands and relays, and its transfers.
_COMMANDS_S = 0.3
_BYTES_PER_S = 4e6
_DESCRIPTION_BYTES = 10_000


@dataclass(frozen=True)
class Cost:
    """The time that one shot takes, and the size of its capture."""

    seconds: float
    size_bytes: int


@dataclass(frozen=True)
class Forecast:
    """What is left of a campaign; ``str()`` gives it in words.

    Attributes
    ----------
    shots : int
        How many will be fired.
    duration_s : float
        Seconds from now until the last one, the schedule's waits included.
    disk_bytes : int
        The size of their captures.
    problems : tuple of str
        Reasons to expect that the campaign will not finish.
    lines : tuple of str
        The rest of the text.
    """

    shots: int
    duration_s: float
    disk_bytes: int
    problems: tuple[str, ...]
    lines: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join([*self.lines, *(f"Problem:    {text}" for text in self.problems)])


def cost(campaign: Campaign, point: Point, plan: Plan | None) -> Cost:
    """A shot's cost from the digitizer's ``plan``; without one, as if at twice the least rate."""
    bench = campaign.require_bench()
    wanted = wiring.acquisition(bench, point)
    channel_bytes = (
        plan.points * plan.code_bytes if plan else wanted.span_s * wanted.lowest_rate_hz * 4
    )
    count = round(channel_bytes * len(wanted.channels))
    instant = bench.emulated and not bench.emulator.realtime
    window_s = 0.0 if instant else plan.window_s if plan else wanted.span_s
    # The pause runs while the record is fetched and the next shot is set up.
    between_s = max(_COMMANDS_S + count / _BYTES_PER_S + bench.settle_s, campaign.options.pause_s)
    nodes = frame_nodes(point.frame).values()  # the arrays that describe the frame in its capture
    frame_bytes = sum(array.nbytes for array, _ in nodes if array is not None)
    return Cost(window_s + between_s, count + frame_bytes + _DESCRIPTION_BYTES)


def costs(campaign: Campaign, session: BenchSession | None) -> dict[Point, Cost]:
    """Each point's cost; with a session, a point that is beyond its models is refused."""
    return {
        point: cost(campaign, point, session.plan(point) if session else None)
        for point in campaign.points
    }


def refuse_past(campaign: Campaign) -> None:
    """A new campaign whose every slot has closed has the wrong date."""
    last = campaign.rounds(clock.now())[-1][0]
    if last.closes and last.closed(clock.now()):
        raise ConfigError(
            f"{campaign.source} [schedule]: it was over at {campaign.schedule.show(last.closes)}, "
            f"and it is now {campaign.schedule.show(clock.now())}. Correct start and end, or "
            "this computer's clock."
        )


def forecast(
    campaign: Campaign,
    rounds: list[tuple[Slot, list[Shot]]],
    each: Mapping[Point, Cost],
    out: Path,
) -> Forecast:
    """Step through the schedule without firing; ``rounds`` holds only the shots that are left."""
    show, end = campaign.schedule.show, campaign.schedule.end_utc
    now = moment = clock.now()
    first: datetime | None = None
    shots = disk_bytes = past = crowded = 0
    for slot, pending in (pair for pair in rounds if pair[1]):
        moment = max(moment, slot.opens)
        too_late = slot.closed(moment)
        for shot in pending:
            if slot.closed(now):
                past += 1
            elif too_late or (end and moment >= end):
                crowded += 1
            else:
                first = first or moment
                moment += timedelta(seconds=each[shot.point].seconds)
                shots, disk_bytes = shots + 1, disk_bytes + each[shot.point].size_bytes
    problems, free = [], free_bytes(out)
    if past:
        problems.append(f"the time for {counted(past, 'shot')} has passed; they count as missed.")
    if crowded:
        round_s = sum(one.seconds for one in each.values()) * campaign.options.repeats
        problems.append(
            f"a round takes about {span(round_s)}, so {counted(crowded, 'shot')} may be missed; "
            "lengthen the interval, end later, or sweep less."
        )
    if shots and disk_bytes + SPARE_BYTES > free:
        problems.append(
            f"the captures will not fit: with {size(SPARE_BYTES)} in reserve for the log and the "
            f"results they need {size(disk_bytes + SPARE_BYTES)}, and {size(free)} is free. Make "
            "room, or give another --out."
        )
    duration_s = (moment - now).total_seconds()
    sizes = [(len(campaign.points), "point"), (campaign.options.repeats, "repeat")]
    sizes += [(len(rounds), "round")] if rounds[1:] else []
    lines = (
        f"Shots:      {shots} to fire, of {' x '.join(counted(*pair) for pair in sizes)}",
        f"Duration:   about {span(duration_s)}, from {show(first or now)} until {show(moment)}",
        f"Disk:       about {size(disk_bytes)} of captures; {size(free)} is free",
        _level(campaign),
        *_beyond_search(campaign),
    )
    return Forecast(shots, duration_s, disk_bytes, tuple(problems), lines)


def _level(campaign: Campaign) -> str:
    bench = campaign.require_bench()
    highest_vpp = max(point.signal.amplitude_vpp for point in campaign.points)
    limit = "no limit set" if bench.max_vpp is None else f"the limit is {bench.max_vpp:g}"
    return (
        f"Level:      up to {highest_vpp:g} Vpp at the generator and "
        f"{bench.transducer_vpp(highest_vpp):g} Vpp at the transducer; {limit}"
    )


def _beyond_search(campaign: Campaign) -> list[str]:
    """Not a refusal: the captures are sound, and finding the receiver's limit may be the aim."""
    settings, most = campaign.processing, max(abs(p.signal.doppler) for p in campaign.points)
    if settings.doppler == "off" or most <= settings.max_doppler:
        return []
    return [
        f"Note:       Doppler of {most:g} is injected, but only ±{settings.max_doppler:g} is "
        "searched; raise max_doppler in [processing], to 0.03 at most."
    ]


def dry_run(
    campaign: CampaignSource,
    out: str | os.PathLike[str] | None = None,
    *,
    offline: bool = False,
    accept_changes: bool = False,
    extend: bool = False,
) -> Forecast:
    """Check a campaign against its instruments, and forecast its duration and disk need.

    No output is switched on and no file is written.

    Parameters
    ----------
    campaign : path or dict
        A campaign file, or a dict of its tables.
    out : path, optional
        The run's folder. Shots that it holds already are not counted.
    offline : bool
        Contact no instrument, so that the models go unchecked and the figures are rough.
    accept_changes, extend : bool
        As for ``run_campaign``.

    Returns
    -------
    Forecast

    Examples
    --------
    >>> bench = {"generator": "emulated", "digitizer": "emulated"}
    >>> dry_run({"bench": bench, "campaign": {"repeats": 5}}, offline=True).shots
    5
    """
    loaded = load_campaign(campaign)
    loaded.require_bench()
    begun = Resumption(loaded)
    if out is not None:
        begun = resume(loaded, Folder(Path(out)), None, accept_changes, extend)
    loaded = begun.campaign
    if begun.launched is None:
        refuse_past(loaded)
    if offline:
        each, found = costs(loaded, None), "not asked, so the figures are rough"
    else:
        with (
            Interrupts() as interrupts,
            BenchSession(loaded, interrupts, Log(quiet=True)) as session,
        ):
            each, found = costs(loaded, session), session.description
    rounds = [
        (slot, [shot for shot in shots if shot.name not in begun.captured])
        for slot, shots in begun.rounds(begun.launched or clock.now())
    ]
    result = forecast(loaded, rounds, each, Path(out or "."))
    return replace(result, lines=(f"Bench:      {found}", *result.lines))
