"""tankbench fit"""

import argparse
from pathlib import Path

from ..options import add_read_arguments, call, read_options


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "From a sent waveform it finds the layout and the cells, and asks for what a waveform "
        "cannot tell. From a reception it mends a guess. The exit status is 1 if the description "
        "still does not explain the signal."
    )
    add = parser.add_argument
    add("path", type=Path, metavar="FILE", help="a reception, or the sent waveform")
    add(
        "--frame",
        dest="guess",
        type=Path,
        metavar="GUESS",
        help="a description that may be wrong, or may hold only a few keys",
    )
    add(
        "--out",
        required=True,
        type=Path,
        metavar="NEW.toml",
        help="the description to write; its arrays are written beside it",
    )
    add("--overwrite", action="store_true", help="replace NEW.toml, unless it is an input")
    add("--channel", type=int, metavar="N", help="the channel to use, from 1 (default: the best)")
    add("--max-doppler", type=float, metavar="SCALE", help="the largest time scale (default 0.01)")
    add_read_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from tankbench.processing.settings import Settings

    from ...fit.run import fit_frame

    settings = Settings(
        hydrophones=None if args.channel is None else (args.channel,),
        max_doppler=Settings.max_doppler if args.max_doppler is None else args.max_doppler,
    )
    fit = call(fit_frame, args, settings=settings, read_options=read_options(args))
    print(f"{fit}\nWritten: {', '.join(map(str, fit.files))}")
    return 0 if fit.works else 1
