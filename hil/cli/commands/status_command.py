"""tankbench status"""

import argparse
from pathlib import Path


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 if the run has ended early or has lost shots."
    parser.add_argument("folder", type=Path, metavar="DIR", help="the --out of 'tankbench run'")


def run(args: argparse.Namespace) -> int:
    from ...campaign.status import campaign_status

    text, well = campaign_status(args.folder)
    print(text)
    return 0 if well else 1
