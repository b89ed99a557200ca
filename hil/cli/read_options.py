"""The flags, shared by several commands, for files that do not describe themselves."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tankbench.datasets.formats import ReadOptions

# Flag, field of ReadOptions, placeholder, type, help.
_FLAGS = [
    ("--sample-rate", "sample_rate_hz", "HZ", float, "of npy, binary, text, MAT and HDF5 files"),
    ("--center-frequency", "center_hz", "HZ", float, "what complex baseband was mixed down from"),
    ("--variable", "variable", "NAME", str, "the signal in a MAT or HDF5 file that holds several"),
    (
        "--dtype",
        "dtype",
        "TYPE",
        str,
        "sample type of headerless binary: int16, int24, uint8, float32, ...; int16be is "
        "big-endian, cint16 is I/Q pairs",
    ),
    ("--raw-channels", "channels", "N", int, "interleaved in headerless binary (default 1)"),
    ("--header-bytes", "header_bytes", "N", int, "to skip at the start of headerless binary"),
    (
        "--time-pattern",
        "time_pattern",
        "PATTERN",
        str,
        "how file names give start times, such as %%d%%m%%Y-%%H%%M%%S (SoundTrap, RTSys, "
        "icListen, EARS, AMAR and AURAL names need none)",
    ),
    (
        "--time-zone",
        "time_zone",
        "ZONE",
        str,
        "of the times in file names, such as Europe/Oslo or UTC-5 (default UTC)",
    ),
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags to a command."""
    group = parser.add_argument_group("reading files that do not describe themselves")
    for flag, field, placeholder, kind, summary in _FLAGS:
        group.add_argument(flag, dest=f"read_{field}", metavar=placeholder, type=kind, help=summary)


def from_args(args: argparse.Namespace) -> "ReadOptions":
    """The options that the flags give."""
    from tankbench.datasets.formats import ReadOptions
    from tankbench.processing.errors import ConfigError

    given = {}
    for flag, field, *_ in _FLAGS:
        if (value := getattr(args, f"read_{field}")) is not None:
            given[field] = value
            try:
                ReadOptions(**{field: value})
            except ConfigError as error:
                raise ConfigError(str(error).replace(field, flag, 1)) from None
    return ReadOptions(**given)
