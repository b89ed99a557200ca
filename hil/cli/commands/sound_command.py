"""``tankbench sound``"""

import argparse
import sys
import textwrap
from pathlib import Path

from ...text import printable
from ..options import call

_SHOWN = ["point", "hydrophone", "rt60_s", "rms_delay_spread_s", "snr_db", "linear_vpp"]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "At each point of the campaign, a sweep is played at rising levels up to amplitude_vpp. "
        "A [sounding] table in the file changes the probe; see docs/sounding.md."
    )
    add = parser.add_argument
    add("campaign", metavar="CAMPAIGN", help="the campaign file, for its bench, band and sweep")
    add(
        "--out",
        required=True,
        type=Path,
        metavar="DIR",
        help="for captures and results; resumed if begun",
    )
    add(
        "--accept-changes",
        action="store_true",
        help="resume although addresses or timeouts changed",
    )
    add("--quiet", action="store_true", help="show no progress; the log still has it")


def run(args: argparse.Namespace) -> int:
    from ...sounding.run import sound

    result = call(sound, args)
    if len(result.table):
        print(
            result.table[_SHOWN].to_string(
                index=False, max_rows=24, na_rep="-", float_format="{:.3g}".format
            )
        )
    print(f"Results: {args.out / 'sounding.csv'}, {args.out / 'sounding.html'}")
    for problem in result.problems:
        print(f"tankbench: {printable(problem)}", file=sys.stderr)
    for paragraph in result.advice:
        print(f"\n{textwrap.fill(paragraph, 100)}")
    return int(bool(result.problems))
