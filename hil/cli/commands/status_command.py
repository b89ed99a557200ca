"""tankbench status"""

import argparse
from pathlib import Path

_WATCH_S = 1.0


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 if the run has ended early or has lost shots."
    parser.add_argument("folder", type=Path, metavar="DIR", help="the --out of 'tankbench run'")
    parser.add_argument(
        "--watch",
        action="store_true",
        help="follow the run until it ends, with each shot's levels and bit errors",
    )


def run(args: argparse.Namespace) -> int:
    from ...campaign.status import campaign_status, watch

    if args.watch:
        return 0 if watch(args.folder, lambda text: print(text, flush=True), _WATCH_S) else 1
    text, well = campaign_status(args.folder)
    print(text)
    return 0 if well else 1
