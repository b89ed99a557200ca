"""The flags, shared by several commands, for files that do not describe themselves."""

import argparse
from typing import TYPE_CHECKING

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
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags to a command."""
    group = parser.add_argument_group("reading files that do not describe themselves")

    def add(flag: str, placeholder: str, summary: str, kind: type = str) -> None:
        name = f"read_{_FIELDS[flag]}"
        group.add_argument(flag, dest=name, metavar=placeholder, type=kind, help=summary)

    add("--sample-rate", "HZ", "of npy, binary, text, MAT and HDF5 files", float)
    add("--center-frequency", "HZ", "what complex baseband was mixed down from", float)
    add("--variable", "NAME", "the signal in a MAT or HDF5 file that holds several")
    add("--dtype", "TYPE", "of headerless binary: int16, int24be, float32, cint16 (I/Q), ...")
    add("--raw-channels", "N", "interleaved in headerless binary (default 1)", int)
    add("--header-bytes", "N", "to skip at the start of headerless binary", int)
    known = "SoundTrap, RTSys, icListen, EARS, AMAR and AURAL names need none"
    add("--time-pattern", "PATTERN", f"start times in names, as in %%d%%m%%Y-%%H%%M%%S ({known})")
    add("--time-zone", "ZONE", "of the times in names, such as Europe/Oslo or UTC-5 (default UTC)")


def from_args(args: argparse.Namespace) -> "ReadOptions":
    """The options that the flags give."""
    from tankbench.datasets.formats import ReadOptions
    from tankbench.processing.errors import ConfigError

    given = {}
    for flag, field in _FIELDS.items():
        if (value := getattr(args, f"read_{field}")) is not None:
            given[field] = value
            try:
                ReadOptions(**{field: value})
            except ConfigError as error:
                raise ConfigError(str(error).replace(field, flag, 1)) from None
    return ReadOptions(**given)
