"""tankbench export: write a recording, or a frame's waveform, as WAV or SigMF."""

import argparse
from pathlib import Path

from tankbench.processing.errors import ConfigError

from ...text import printable
from ..options import add_read_arguments, read_options, warn

_WAVEFORM_RATE_HZ = 192_000


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "input",
        type=Path,
        metavar="INPUT",
        help="a recording or capture; or a frame description (.toml), whose waveform is written "
        f"at --sample-rate (default {_WAVEFORM_RATE_HZ})",
    )
    add(
        "--out",
        required=True,
        type=Path,
        metavar="FILE",
        help="NAME.wav, NAME.sigmf-meta (with NAME.sigmf-data), or the archive NAME.sigmf",
    )
    add(
        "--start",
        type=float,
        default=0.0,
        metavar="S",
        help="first second to write, as start_s counts",
    )
    add("--duration", type=float, metavar="S", help="seconds to write (default all)")
    add(
        "--bits",
        type=int,
        choices=[16, 24, 32],
        help="write integers, with the peak at full scale (by default integer audio stays as it "
        "is, and the rest becomes 32-bit floats)",
    )
    add("--overwrite", action="store_true", help="replace a file that exists")
    add_read_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from tankbench.datasets.descriptions.frame_file import load_frame, named_files
    from tankbench.datasets.exporting import export_recording, export_waveform
    from tankbench.datasets.formats import open_recording

    options = read_options(args)
    writing = {"bits": args.bits, "overwrite": args.overwrite}
    if args.input.suffix.lower() == ".toml":
        if args.start or args.duration is not None:
            raise ConfigError("--start and --duration cut recordings; a frame is written whole.")
        frame = load_frame(args.input)
        if args.out.resolve() in map(Path.resolve, named_files(args.input)):
            raise ConfigError(f"{args.out}: is part of the frame; give the export another name.")
        rate = options.sample_rate_hz or _WAVEFORM_RATE_HZ
        notes = export_waveform(frame, args.out, rate, **writing)
        used = ["sample_rate_hz"]
    else:
        with open_recording(args.input, options) as recording:
            if options.sample_rate_hz not in (None, recording.sample_rate_hz):
                raise ConfigError(
                    f"{args.input} is sampled at {recording.sample_rate_hz:.10g} Hz, and export "
                    "does not resample; leave out --sample-rate."
                )
            notes = recording.notes + export_recording(
                recording, args.out, start_s=args.start, duration_s=args.duration, **writing
            )
            used = list(recording.provenance.options)
    warn(options.unused([used]))
    print(*map(printable, [f"written {args.out}", *notes]), sep="\n  ")
    return 0
