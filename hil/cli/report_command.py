"""``tankbench report``, and the flags for limits that other commands share."""

import argparse
from pathlib import Path

from ..results.limits.settings import Limits


def add_limit_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --max-ber, --max-mse-db, --limit-methods and --junit."""
    group = parser.add_argument_group(
        "limits", "judged at each swept point; if one fails, the exit status is 1"
    )
    group.add_argument(
        "--max-ber", type=float, metavar="BER", help="the highest pooled BER allowed"
    )
    group.add_argument(
        "--max-mse-db", type=float, metavar="DB", help="the highest mean MSE allowed, such as -15"
    )
    group.add_argument(
        "--limit-methods",
        metavar="A,B",
        default=(),
        help="the methods that must meet the limits (default: all that were run)",
    )
    group.add_argument("--junit", type=Path, metavar="FILE", help="write the limits as JUnit XML")


def limits_from_args(args: argparse.Namespace) -> Limits | None:
    """The limits that the flags set, if any."""
    return Limits(args.max_mse_db, args.max_ber, args.limit_methods) or None


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The recordings are not needed. Limits given here replace the run's own, for this report."
    )
    parser.add_argument(
        "runs",
        nargs="+",
        type=Path,
        metavar="RESULTS",
        help="the --out folder of 'process' or 'run'; several are compared",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="a folder for report.html and summary.csv, or the name of one .html file "
        "(default: the results folder; for several, ./comparison)",
    )
    parser.add_argument(
        "--plots",
        action="append",
        default=[],
        type=str.lower,
        choices=["png", "pdf"],
        help="also save every plot, in a folder 'plots' beside the report; may be given twice",
    )
    add_limit_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from ..report.rebuild import report_path, write_report

    limits = limits_from_args(args)
    outcome = write_report(args.runs, args.out, limits=limits, junit=args.junit, plots=args.plots)
    page = report_path(args.runs, args.out)
    print(f"{outcome.text}\n\nReport: {page}")
    if args.plots:
        print(f"Plots: {page.with_name('plots')}")
    return int(outcome.limits_failed)
