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

from ...journal import Journal
from ...text import counted
from .. import clock
from ..bench.session import BenchSession, switch_off
from ..config import wiring
from ..config.campaign import Campaign
from ..config.loader import CampaignSource, load_campaign
from .folder import Folder
from .forecast import costs, forecast, refuse_past
from .interrupts import Interrupts
from .rounds import RoundRunner, Tally

if TYPE_CHECKING:
    from ...batch import BatchResult


@dataclass(frozen=True)
class CampaignResult:
    """What became of a campaign's shots.

    Attributes
    ----------
    captures : tuple of Path
        The capture files, in the order of firing.
    missing : dict of str to str
        For each shot that has no capture, by file name: "failed: why" or "missed: why".
    results : BatchResult or None
        What processing gave, if it was done.
    output_off : bool
        False if the generator's output could not be confirmed off at the end.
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
    """Run or resume a campaign: fire every shot that ``out`` lacks, then process the captures.

    Parameters
    ----------
    campaign : path or dict
        A campaign file, or a dict of its tables. See docs/campaigns.md.
    out : path
        The folder for the captures, the log and the results.
    process : bool
        Whether to demodulate the captures into frames.csv.
    report : bool
        Whether processing also writes report.html.
    workers : int, optional
        How many processes demodulate; one for each core by default.
    accept_changes : bool
        Resume although settings that do not alter a capture have changed.
    quiet : bool
        Whether to keep progress off the terminal. The log has it either way.

    Returns
    -------
    CampaignResult

    Raises
    ------
    ConfigError
        If the campaign is wrong, is not the folder's own, or is being run already.
    KeyboardInterrupt
        After Ctrl-C or another signal to stop, once the output is off.

    Examples
    --------
    >>> bench = {"generator": "emulated", "digitizer": "emulated"}
    >>> result = run_campaign({"bench": bench}, "night", process=False)
    >>> [path.name for path in result.captures], result.failed
    (['point00001-r001.h5'], False)
    """
    folder = Folder(Path(out), "run")
    if workers is not None:
        checks.integer("workers", workers, 1, 1024)
    # A wrong file leaves no new folder behind; in an old one, safety comes before the file.
    loaded = None if folder.path.is_dir() else _load(campaign, new=True)
    with folder.locked(), Journal(folder.log, quiet, "Done {done} of {total} shots") as journal:
        with Interrupts() as interrupts, _ending_logged(journal):
            journal.log(f"tankbench {__version__} started, as process {os.getpid()}.")
            if generator := folder.generator:
                with interrupts.held():
                    switch_off(generator, journal)
            loaded = loaded or _load(campaign)
            for change in folder.compare(loaded, accept_changes):
                journal.say(f"Accepted: {change}.")
            tally, output_off = _capture(loaded, folder, interrupts, journal)
        journal.end_progress()
        result = _result(folder, tally, output_off)
        journal.say(_in_words(result))
        if not process:
            return result
        results = _process(loaded, folder, tally, result, report, workers, quiet)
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
        journal.log(f"Stopped by {type(error).__name__}: {error}", error)
        raise


def _load(source: CampaignSource, new: bool = False) -> Campaign:
    campaign = load_campaign(source)
    campaign.require_bench()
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
        with BenchSession(campaign, interrupts, journal) as session:
            journal.say(f"Bench:      {session.description}")
            each = costs(campaign, session)
            # From here on an output may be on, so a later run must know where the generator is.
            launched = folder.claim(campaign, wiring.generator_connection(session.bench))
            tally.rounds = campaign.rounds(launched)
            left = [
                (slot, [shot for shot in shots if shot.name not in tally.captured])
                for slot, shots in tally.rounds
            ]
            for line in str(forecast(campaign, left, each, folder.path)).splitlines():
                journal.say(line)
            tally.write(folder, "running")
            RoundRunner(session, folder, tally, each, interrupts, journal).run()
        state = "finished"
    except KeyboardInterrupt:
        state = "aborted"
        raise
    finally:
        if launched:
            tally.write(folder, state)
    return tally, session.station.safe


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
