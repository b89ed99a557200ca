"""tankbench run"""

import argparse
import sys
from pathlib import Path

from tankbench.processing.errors import ConfigError

from ... import campaign
from ..options import call


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("campaign", metavar="CAMPAIGN", help="the campaign file ('tankbench init' writes one)")
    add("--out", type=Path, metavar="DIR", help="for captures, log and results; resumed if begun")
    add(
        "--dry-run",
        action="store_true",
        help="check the file and the instruments, and show duration and disk need; no output is "
        "switched on and nothing is written",
    )
    add("--offline", action="store_true", help="with --dry-run: do not contact the instruments")
    add(
        "--accept-changes",
        action="store_true",
        help="resume although addresses, timeouts, retries, notes, [processing], [limits] or "
        "[calibration] changed",
    )
    add(
        "--extend",
        action="store_true",
        help="add the file's further repeats, sweep values or rounds to the campaign in DIR",
    )
    add("--no-process", action="store_true", help="only capture")
    add("--no-report", action="store_true", help="write frames.csv but no report.html")
    add("--save-channel", action="store_true", help="measure and keep each frame's channel")
    add("--workers", type=int, metavar="N", help="processes for processing (default: all cores)")
    add("--quiet", action="store_true", help="show no progress; the log still has it")


def run(args: argparse.Namespace) -> int:
    if args.dry_run:
        forecast = call(campaign.dry_run, args)
        print(forecast)
        return 1 if forecast.problems else 0
    if args.offline:
        raise ConfigError("--offline goes with --dry-run; 'tankbench simulate' needs no bench.")
    if args.out is None:
        raise ConfigError("give --out DIR, the folder for the captures and results.")
    result = call(
        campaign.run_campaign, args, process=not args.no_process, report=not args.no_report
    )
    return conclude(result, args.out)


def conclude(result: campaign.CampaignResult, out: Path) -> int:
    """Show the summary and what failed, and return the exit status."""
    if result.results:
        print(result.results.text)
    for problem in result.problems:
        print(f"tankbench: {problem}", file=sys.stderr)
    print(f"{'The results, captures' if result.results else 'The captures'} and log are in {out}")
    return int(result.failed)
