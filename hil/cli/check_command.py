"""tankbench check"""

import argparse
from pathlib import Path


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("campaign", metavar="CAMPAIGN", help="the campaign file whose bench is to be proved")
    add(
        "--amplitude-vpp",
        type=float,
        metavar="V",
        help="the shot's level, within max_vpp (default: a tenth of the campaign's lowest)",
    )
    add(
        "--point",
        type=int,
        metavar="N",
        help="whose frame and set-up to use, from 1 (default: the first with the shortest guard)",
    )
    add("--capture", type=Path, metavar="FILE.h5", help="keep the shot in this new file")


def run(args: argparse.Namespace) -> int:
    from ..campaign import check_bench

    found = check_bench(
        args.campaign, amplitude_vpp=args.amplitude_vpp, point=args.point, capture=args.capture
    )
    print(found)
    return 1 if found.problems else 0
