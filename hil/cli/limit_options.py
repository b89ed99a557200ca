"""The flags for pass/fail limits, which several commands share."""

import argparse
import dataclasses
from pathlib import Path

from ..results.limits.settings import Limits


def add_limit_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags to a command."""
    add = parser.add_argument_group(
        "limits", "checked at each swept point; if one fails, the exit status is 1"
    ).add_argument
    add("--max-ber", type=float, metavar="BER", help="the highest pooled BER allowed")
    add("--max-per", type=float, metavar="PER", help="the highest packet error rate allowed")
    add("--max-mse-db", type=float, metavar="DB", help="the highest mean MSE allowed, such as -15")
    add(
        "--limit-methods",
        metavar="A,B",
        default=(),
        help="the methods that must meet the limits (default: all that were run)",
    )
    add("--junit", type=Path, metavar="FILE", help="write the limits as JUnit XML")


def limits_from_args(args: argparse.Namespace, base: Limits | None = None) -> Limits | None:
    """The limits that the flags set, laid over those of ``base``; None if there are none."""
    flags = {name: getattr(args, name) for name in ("max_ber", "max_per", "max_mse_db")}
    flags["methods"] = args.limit_methods or None
    given = {name: value for name, value in flags.items() if value is not None}
    return dataclasses.replace(base or Limits(), **given) or None
