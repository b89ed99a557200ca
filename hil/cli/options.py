"""The flags that several commands share, and how flags reach a function."""

import argparse
import dataclasses
import inspect
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tankbench.processing.errors import ConfigError

from ..report import EXPORTS
from ..results.limits.settings import Limits

if TYPE_CHECKING:
    from tankbench.datasets.formats import ReadOptions


# The field of ReadOptions that each flag sets.
_FIELDS = {
    "--sample-rate": "sample_rate_hz",
    "--center-frequency": "center_hz",
    "--variable": "variable",
    "--dtype": "dtype",
    "--raw-channels": "channels",
    "--header-bytes": "header_bytes",
    "--time-pattern": "time_pattern",
    "--time-zone": "time_zone",
    "--swap-iq": "swap_iq",
}


def call[T](function: Callable[..., T], args: argparse.Namespace, **others: Any) -> T:
    """``function``, with each parameter from ``others``, or else from the flag of its name."""
    parameters = inspect.signature(function).parameters
    flags = {name: value for name, value in vars(args).items() if name in parameters}
    return function(**flags | others)


def add_read_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags for files that do not describe themselves."""
    group = parser.add_argument_group("reading files that do not describe themselves")

    def add(flag: str, placeholder: str, summary: str, kind: type = str) -> None:
        name = f"read_{_FIELDS[flag]}"
        group.add_argument(flag, dest=name, metavar=placeholder, type=kind, help=summary)

    add("--sample-rate", "HZ", "of files other than audio, SigMF and captures", float)
    add(
        "--center-frequency",
        "HZ",
        "what complex baseband was mixed down from; also for I and Q as two channels",
        float,
    )
    add(
        "--variable",
        "NAME",
        "the signal in a MAT, HDF5 or TDMS file: rx, trial.rx, rx{2}, or rx1,rx2",
    )
    add("--dtype", "TYPE", "of headerless binary: int16, int24be, float32, cint16 (I/Q), ...")
    add("--raw-channels", "N", "interleaved in headerless binary (default 1)", int)
    add("--header-bytes", "N", "to skip at the start of headerless binary", int)
    known = "the usual recorders' names need none"
    add("--time-pattern", "PATTERN", f"start times in names, as in %%d%%m%%Y-%%H%%M%%S ({known})")
    add("--time-zone", "ZONE", "of times that state none: Europe/Oslo, UTC-5 (UTC is assumed)")
    summary = "exchange I and Q of complex baseband"
    group.add_argument(
        "--swap-iq", dest="read_swap_iq", action="store_const", const=True, help=summary
    )


def read_options(args: argparse.Namespace) -> "ReadOptions":
    """The options that the flags give."""
    from tankbench.datasets.formats import ReadOptions

    given = {}
    for flag, field in _FIELDS.items():
        if (value := getattr(args, f"read_{field}")) is not None:
            given[field] = value
            try:
                ReadOptions(**{field: value})
            except ConfigError as error:
                raise ConfigError(str(error).replace(field, flag, 1)) from None
    if given.get("time_zone") == ReadOptions.time_zone:
        given["time_zone"] = "+00:00"  # it is then known, and no longer only assumed
    return ReadOptions(**given)


def warn(sentences: Iterable[str]) -> None:
    """Print warnings, such as those of options that had no effect."""
    for sentence in sentences:
        print(f"tankbench: warning: {sentence}", file=sys.stderr)


def add_table_arguments(add: Callable[..., Any]) -> None:
    """Add the flags that join logs to the rows, and save the tables in other formats."""
    summary = (
        "join a GPS, CTD or weather table by time, or to a replay its trial's frames.csv, as "
        "columns log.NAME; may be repeated"
    )
    add("--log", dest="logs", action="append", default=[], type=Path, metavar="FILE", help=summary)
    summary = "also write summary.tex, summary.md or results.mat; may be repeated"
    add("--export", dest="exports", action="append", default=[], choices=EXPORTS, help=summary)


def add_limit_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags for pass/fail limits."""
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
