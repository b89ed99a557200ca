"""tankbench demo"""

import argparse
import contextlib
from pathlib import Path

from tankbench.processing.errors import ConfigError

from ... import campaign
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
    from ...campaign.config.templates import template_path, write_template

    # The packaged campaign, never one found in --out: that could name a real bench.
    # One worker: four frames take less time than a second process takes to compile.
    result = campaign.run_campaign(template_path("demo"), args.out, workers=1, quiet=False)
    with contextlib.suppress(ConfigError):  # the user's own campaign.toml stays
        write_template(args.out, "demo")
    status = conclude(result, args.out)
    print(f"Open {args.out / 'report.html'} to see how each method copes as the motion grows.")
    return status
