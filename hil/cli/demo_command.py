"""tankbench demo"""

import argparse
from pathlib import Path

from .run_command import conclude


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("tankbench-demo"),
        metavar="DIR",
        help="for campaign.toml, captures, frames.csv and report.html (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    from ..campaign.demo import run_demo

    status = conclude(run_demo(args.out), args.out)
    print(f"Open {args.out / 'report.html'} to see how each method copes as the motion grows.")
    return status
