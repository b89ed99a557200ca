"""``tankbench report``"""

import argparse
from pathlib import Path

from ...report import PLOT_FORMATS
from ..options import add_limit_arguments, add_table_arguments, limits_from_args


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The recordings are not needed. Limits given here replace the run's own, for this report."
    )
    parser.add_argument(
        "runs",
        nargs="+",
        type=Path,
        metavar="RESULTS",
        help="the --out folder of 'process' or 'run', finished or not; several are compared",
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
        choices=PLOT_FORMATS,
        help="also save every plot, in a folder 'plots' beside the report; may be given twice",
    )
    add_table_arguments(parser.add_argument)
    parser.add_argument(
        "--time-zone", default="UTC", metavar="ZONE", help="of the logs' times, if they state none"
    )
    add_limit_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from ...campaign.results import results_so_far
    from ...report.rebuild import report_path, write_report

    runs, out = [results_so_far(path) for path in args.runs], args.out
    if out is None and len(runs) == 1 and runs != args.runs:
        out = report_path(args.runs, None)  # where the finished campaign's page will be
    limits = limits_from_args(args)
    outcome = write_report(
        runs,
        out,
        limits=limits,
        junit=args.junit,
        plots=args.plots,
        logs=args.logs,
        time_zone=args.time_zone,
        exports=args.exports,
    )
    page = report_path(runs, out)
    print(f"{outcome.text}\n\nReport: {page}")
    if args.plots:
        print(f"Plots: {page.with_name('plots')}")
    return int(outcome.limits_failed)
