"""tankbench simulate"""

import argparse
from pathlib import Path


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "campaign",
        nargs="?",
        metavar="CAMPAIGN",
        help="a campaign file, which needs no [bench] (default: the one that 'init' writes)",
    )
    parser.add_argument(
        "--out", required=True, type=Path, metavar="DIR", help="captures go to DIR/captures"
    )
    parser.add_argument(
        "--extend", action="store_true", help="add repeats or sweep values to the captures in DIR"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def run(args: argparse.Namespace) -> int:
    from ..campaign import simulate
    from ..text import counted

    paths = simulate(args.campaign, args.out, quiet=args.quiet, extend=args.extend)
    print(f"{counted(len(paths), 'capture')} in {paths[0].parent}; 'tankbench process' reads them.")
    return 0
