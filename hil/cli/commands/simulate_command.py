"""tankbench simulate"""

import argparse
from pathlib import Path

from ... import campaign
from ...text import counted
from ..options import call


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "campaign",
        nargs="?",
        metavar="CAMPAIGN",
        help="a campaign file, which needs no [bench] (default: the one that 'init' writes)",
    )
    add("--out", required=True, type=Path, metavar="DIR", help="captures go to DIR/captures")
    add("--extend", action="store_true", help="add repeats or sweep values to the captures in DIR")
    add("--quiet", action="store_true", help="show no progress")


def run(args: argparse.Namespace) -> int:
    paths = call(campaign.simulate, args)
    print(f"{counted(len(paths), 'capture')} in {paths[0].parent}; 'tankbench process' reads them.")
    return 0
