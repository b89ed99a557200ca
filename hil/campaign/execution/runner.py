"""Run or resume a campaign, then process its captures."""

import dataclasses
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from tankbench import __version__

from ...log import Log
from ...pool import check_workers
from ...readings.provenance import evaluation
from ...results.folder import mark, retire
from ...text import counted
from .. import clock
from ..bench.retry import RetryPolicy
from ..bench.session import BenchSession, switch_off
from ..config import wiring
from ..config.campaign import Campaign
from ..config.loader import CampaignSource, load_campaign
from ..interrupts import Interrupts
from .folder import ABORTED, FAILED, FINISHED, MISSED, STOPPED, Folder
from .forecast import costs, forecast, refuse_past
from .resume import Resumption, resume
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
        # Processing names the shots that have no capture itself.
        lost = tuple(f"{name} {reason}" for name, reason in self.missing.items())
        still_on = ("the generator's output may still be on; switch it off by hand.",)
        return (self.results.problems if self.results else lost) + still_on * (not self.output_off)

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
    extend: bool = False,
    save_channel: bool = False,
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
    extend : bool
        Add repeats, sweep values or rounds to the campaign that ``out`` holds.
    save_channel : bool
        Whether processing also measures each frame's channel, and writes it under channels/.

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
    folder = Folder(Path(out))
    check_workers(workers)
    with capturing(campaign, folder, quiet, accept_changes, extend) as (loaded, tally, result, log):
        if not process:
            return result
        with _ending_logged(log):
            from ...batch import run_batch

            if folder.interim.is_dir() and not folder.has_results_of(list(result.captures)):
                # That report covers only the captures that there were when it was made.
                (folder.path / "report.html").unlink(missing_ok=True)
            results = run_batch(
                result.captures,
                folder.path,
                settings=loaded.processing,
                workers=workers,
                missing=folder.missing_rows(tally.losses),
                limits=loaded.limits,
                report=report,
                save_channel=save_channel,
                progress=not quiet,
                campaign=loaded.tables,
            )
        for line in ("Processed.", *results.warnings, *results.problems):
            log.write(line)
        return dataclasses.replace(result, results=results)


@contextmanager
def capturing(
    campaign: CampaignSource,
    folder: Folder,
    quiet: bool,
    accept_changes: bool,
    extend: bool = False,
    sounding: bool = False,
) -> Iterator[tuple[Campaign, Tally, CampaignResult, Log]]:
    """Fire every shot that the folder lacks. It stays locked while its captures are used."""
    # A wrong file must not leave a new folder behind. In an existing folder, the last run's
    # generator is switched off first, even if the file then turns out to be wrong.
    loaded = None if folder.path.is_dir() else _load(campaign, sounding, new=True)
    with folder.locked(), Log(folder.log, quiet, "Captured {done} of {total} shots") as log:
        with Interrupts() as interrupts, _ending_logged(log):
            log.write(f"tankbench {__version__} started, as process {os.getpid()}.")
            generator = folder.note().get("generator")
            with interrupts.held():
                left_on = bool(generator and not switch_off(generator, log))
            loaded = loaded or _load(campaign, sounding)
            begun = resume(loaded, folder, log, accept_changes, extend)
            _disown_results(folder, begun.campaign)
            tally, output_off = _capture(begun, folder, interrupts, log, left_on)
        log.end_progress()
        log.say(_in_words(tally))
        yield begun.campaign, tally, _result(tally, output_off), log


@contextmanager
def _ending_logged(log: Log) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interrupt:
        log.write(f"Aborted by {str(interrupt) or 'Ctrl-C'}.")
        raise
    except Exception as error:
        log.write(f"Stopped by {type(error).__name__}: {error}", error)
        raise


def _disown_results(folder: Folder, campaign: Campaign) -> None:
    """Mark results that were made with another calibration, other limits or other processing."""
    before = folder.note().get("facts")
    if (
        before
        and evaluation(before) != evaluation(campaign.facts)
        and (folder.path / "frames.csv").exists()
    ):
        mark(
            folder.path,
            "the campaign's [processing], [limits] or [calibration] has changed since. Run it "
            "again without --no-process.",
        )
        retire(folder.path)


def _load(source: CampaignSource, sounding: bool, new: bool = False) -> Campaign:
    campaign = load_campaign(source, sounding=sounding)
    campaign.require_bench()
    if new:
        refuse_past(campaign)
    return campaign


def _capture(
    begun: Resumption, folder: Folder, interrupts: Interrupts, log: Log, left_on: bool
) -> tuple[Tally, bool]:
    campaign, launched = begun.campaign, begun.launched
    if launched is None:
        refuse_past(campaign)
    losses = folder.losses() if launched else {}
    tally = Tally(folder, begun.rounds(launched or clock.now()), begun.captured, losses)
    if tally.captured:
        log.say(f"Resuming: {len(tally.captured)} of {len(tally.shots)} captures are whole.")
    if not tally.open_shots(clock.now()):
        folder.claim(campaign, launched, begun.not_due, folder.note().get("generator"))
        for slot, shots in (pair for pair in tally.rounds if pair[0].closes):
            tally.miss(campaign, shots, slot.closes)
        tally.errors = folder.status().get("errors", [])
        tally.write(FINISHED)
        return tally, True

    first, last = tally.rounds[0][0], tally.rounds[-1][0]
    policy = RetryPolicy.at_start(campaign, first, last, resumed=launched is not None)
    session = BenchSession(campaign, interrupts, log, policy, left_on, tally.note_fault)
    state = STOPPED
    try:
        with session:
            log.say(f"Bench:      {session.description}")
            each = costs(campaign, session)
            # From here on an output may be on, so a later run must know where the generator is.
            generator = wiring.generator_connection(session.bench)
            launched = folder.claim(campaign, launched, begun.not_due, generator)
            tally.rounds = begun.rounds(launched)
            left = [(slot, tally.pending(shots)) for slot, shots in tally.rounds]
            for line in str(forecast(campaign, left, each, folder.path)).splitlines():
                log.say(line)
            runner = RoundRunner(session, tally, each, interrupts, log)
            runner.run()
        state = STOPPED if runner.gave_up and tally.open_shots(clock.now()) else FINISHED
    except KeyboardInterrupt:
        state = ABORTED
        raise
    except Exception as error:
        tally.add_error(str(error))
        raise
    finally:
        tally.write(state)
    return tally, session.station.safe


def _result(tally: Tally, output_off: bool) -> CampaignResult:
    names = [shot.name for shot in tally.shots]
    captures = tuple(tally.folder.captures / name for name in names if name in tally.captured)
    missing = {name: str(tally.losses[name]) for name in names if name not in tally.captured}
    return CampaignResult(captures, missing, output_off=output_off)


def _in_words(tally: Tally) -> str:
    lost = Counter(tally.losses[shot.name].status for shot in tally.pending(tally.shots))
    again = bool(lost[FAILED] and tally.open_shots(clock.now()))
    return (
        f"{len(tally.captured)} of {counted(len(tally.shots), 'shot')} captured."
        + "".join(f" {lost[status]} {status}." for status in (FAILED, MISSED) if lost[status])
        + " Give the same command again to retry those that failed." * again
    )
