"""Run or resume a campaign, then process its captures."""

import dataclasses
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from tankbench import __version__
from tankbench.processing import checks

from ...journal import Journal, counted
from .. import clock
from ..bench.session import Rig, bench_of, switch_off
from ..config.loader import CampaignSource, load_campaign
from ..config.plan import Campaign
from .folder import Folder
from .forecast import costs, forecast, refuse_past
from .interrupts import Interrupts
from .rounds import Firing, Tally

if TYPE_CHECKING:
    from ...batch import BatchResult


@dataclass(frozen=True)
class CampaignResult:
    """``captures`` in the order of firing, and why each ``missing`` one is, by file name.

    ``results`` is what processing gave, if it was done. ``output_off`` is false if the generator
    could not be confirmed off at the end.
    """

    captures: tuple[Path, ...]
    missing: dict[str, str]
    results: "BatchResult | None" = None
    output_off: bool = True

    @property
    def problems(self) -> tuple[str, ...]:
        """The shots, frames and limits that failed, in words."""
        lost = tuple(f"{name} {reason}" for name, reason in self.missing.items())
        still_on = ("the generator's output may still be on; switch it off by hand.",)
        if self.results:
            # Processing names the failed shots itself; a missed round would fill the screen.
            missed = [text for text in lost if " missed: " in text]
            lost = (f"{counted(len(missed), 'shot')} missed, from {missed[0]}",) if missed else ()
            lost += self.results.problems
        return lost + still_on * (not self.output_off)

    @property
    def failed(self) -> bool:
        """Whether the command line would exit with status 1."""
        return bool(self.missing or self.problems)


def run_campaign(
    campaign: CampaignSource,
    out: str | os.PathLike[str],
    *,
    process: bool = True,
    report: bool = True,
    workers: int | None = None,
    accept_changes: bool = False,
    quiet: bool = True,
) -> CampaignResult:
    """Fire every shot of ``campaign`` (a file, or a dict of its tables) that ``out`` lacks.

    Ctrl-C or another signal to stop raises ``KeyboardInterrupt``, once the output is off.
    """
    folder = Folder(Path(out), "run")
    if workers is not None:
        checks.integer("workers", workers, 1, 1024)
    # A wrong file leaves no new folder behind; in an old one, safety comes before the file.
    plan = None if folder.path.is_dir() else _load(campaign, new=True)
    with folder.locked(), Journal(folder.log, quiet, "Shots") as journal:
        with Interrupts() as interrupts, _ending_logged(journal):
            journal.log(f"tankbench {__version__} started, as process {os.getpid()}.")
            if generator := folder.generator:
                with interrupts.held():
                    switch_off(generator, journal)
            plan = plan or _load(campaign)
            for change in folder.compare(plan, accept_changes):
                journal.say(f"Accepted: {change}.")
            tally, output_off = _capture(plan, folder, interrupts, journal)
        journal.end_progress()
        result = _result(folder, tally, output_off)
        journal.say(_in_words(result))
        if not process:
            return result
        results = _process(plan, folder, tally, result, report, workers, quiet)
        for line in ("Processed.", *results.warnings, *results.problems):
            journal.log(line)
        return dataclasses.replace(result, results=results)


@contextmanager
def _ending_logged(journal: Journal) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interrupt:
        journal.log(f"Aborted by {str(interrupt) or 'Ctrl-C'}.")
        raise
    except Exception as error:
        journal.log(f"Stopped by {type(error).__name__}: {error}")
        raise


def _load(source: CampaignSource, new: bool = False) -> Campaign:
    campaign = load_campaign(source)
    bench_of(campaign)
    if new:
        refuse_past(campaign)
    return campaign


def _capture(
    campaign: Campaign, folder: Folder, interrupts: Interrupts, journal: Journal
) -> tuple[Tally, bool]:
    launched = folder.launched(campaign)
    if launched is None:
        refuse_past(campaign)
    tally = Tally(campaign.rounds(launched or clock.now()), {}, folder.reasons if launched else {})
    tally.captured = folder.finished(campaign, tally.shots, journal)
    if tally.captured:
        journal.say(f"Resuming: {len(tally.captured)} of {len(tally.shots)} captures are whole.")
    if not tally.open_shots(clock.now()):
        folder.claim(campaign, folder.generator)
        for slot, shots in (pair for pair in tally.rounds if pair[0].closes):
            tally.miss(campaign, shots, slot.closes)
        tally.write(folder, "finished")
        return tally, True

    state = "stopped"
    try:
        with Rig(campaign, interrupts, journal) as rig:
            journal.say(f"Bench:      {rig.description}")
            each = costs(campaign, rig)
            # From here on an output may be on, so a later run must know where the generator is.
            generator = None if rig.bench.emulated else dataclasses.asdict(rig.connection)
            launched = folder.claim(campaign, generator)
            tally.rounds = campaign.rounds(launched)
            left = [
                (slot, [shot for shot in shots if shot.name not in tally.captured])
                for slot, shots in tally.rounds
            ]
            for line in str(forecast(campaign, left, each, folder.path)).splitlines():
                journal.say(line)
            tally.write(folder, "running")
            Firing(rig, folder, tally, each, interrupts, journal).run()
        state = "finished"
    except KeyboardInterrupt:
        state = "aborted"
        raise
    finally:
        if launched:
            tally.write(folder, state)
    return tally, rig.known_off


def _result(folder: Folder, tally: Tally, output_off: bool) -> CampaignResult:
    names = [shot.name for shot in tally.shots]
    captures = tuple(folder.captures / name for name in names if name in tally.captured)
    missing = {name: tally.reasons[name] for name in names if name not in tally.captured}
    return CampaignResult(captures, missing, output_off=output_off)


def _in_words(result: CampaignResult) -> str:
    missed = sum(reason.startswith("missed") for reason in result.missing.values())
    failed = len(result.missing) - missed
    return (
        f"{len(result.captures)} of {counted(len(result.captures) + failed + missed, 'shot')} "
        "captured."
        + f" {failed} failed; the same command tries again while there is time." * bool(failed)
        + f" {missed} missed." * bool(missed)
    )


def _process(
    campaign: Campaign,
    folder: Folder,
    tally: Tally,
    result: CampaignResult,
    report: bool,
    workers: int | None,
    quiet: bool,
) -> "BatchResult":
    from ...batch import run_batch

    missing = [
        {
            "source": str(folder.captures / shot.name),
            "status": why.partition(": ")[0],
            "note": why.partition(": ")[2],
            "point": shot.labels,
        }
        for shot in tally.shots
        if (why := result.missing.get(shot.name))
    ]
    return run_batch(
        result.captures,
        folder.path,
        settings=campaign.processing,
        workers=workers,
        missing=missing,
        limits=campaign.limits,
        report=report,
        progress=not quiet,
    )
