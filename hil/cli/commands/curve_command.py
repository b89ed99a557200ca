"""``tankbench curve``"""

import argparse
from pathlib import Path

from ..options import call


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The same command goes on from where it stopped, also with more errors, bits, methods or "
        "swept values. For a coded frame, errors and bits are those after the code."
    )
    add = parser.add_argument
    add("campaign", metavar="CAMPAIGN", help="a campaign file, which needs no [bench]")
    add("--out", required=True, type=Path, metavar="DIR", help="for curve.csv and the plots")
    add(
        "--errors",
        type=float,
        default=100,
        metavar="N",
        help="bit errors that end a point, for each method (default: 100)",
    )
    add(
        "--packet-errors",
        type=int,
        metavar="N",
        help="the fewest frames that those errors must be spread over (default: twice their "
        "square root, which is 20 for 100)",
    )
    add(
        "--max-bits",
        type=float,
        default=2e7,
        metavar="N",
        help="end a point after this many bits, whatever its errors (default: 2e7)",
    )
    add(
        "--methods",
        metavar="LIST",
        help="any of single,pfft,ffft,psfft,auto, or your own as module:function (default: those "
        "of [processing], or all)",
    )
    add("--workers", type=int, metavar="N", help="processes to use (default: all cores)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    add("--restart", action="store_true", help="discard the curve in DIR, and start again")
    add("--quiet", action="store_true", help="show no progress")


def run(args: argparse.Namespace) -> int:
    from ...curve import curve
    from ...curve.run import PLOTS, TABLE
    from ...curve.table import terminal_lines
    from ...results.tables.columns import FAILURES, Status

    table = call(curve, args)
    print(*terminal_lines(table), sep="\n")
    print(f"Results: {args.out / TABLE}, and plots in {args.out / PLOTS}")
    status = table["status"]
    return int(status.isin(FAILURES).any() or (status == Status.NOT_APPLICABLE).all())
