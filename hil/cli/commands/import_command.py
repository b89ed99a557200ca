"""tankbench import: turn recordings into captures."""

import argparse
import sys
from collections import Counter
from pathlib import Path

from tankbench.processing.errors import ConfigError

from ...text import printable
from ..options import add_read_arguments, read_options, warn


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="recordings, or folders of them")
    add("--out", required=True, type=Path, metavar="DIR", help="folder for captures, or one .h5")
    add("--frame", type=Path, metavar="FILE", help="frame description to store in each capture")
    add(
        "--no-join",
        action="store_true",
        help="write a capture for every file, even where files follow one another",
    )
    add("--overwrite", action="store_true", help="replace captures that exist")
    add_read_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from tankbench.datasets.archive import scan
    from tankbench.datasets.descriptions.frame_file import load_frame
    from tankbench.datasets.importing import import_sequences
    from tankbench.datasets.sequences import plan_sequences, unused_options

    options = read_options(args)
    frame = load_frame(args.frame) if args.frame else None
    found = scan(args.inputs, options, args.frame)
    for path, reason in found.skipped:
        print(printable(f"skipped {path}: {reason}"))
    if not found.recordings:
        raise ConfigError(f"no recordings in {', '.join(map(str, args.inputs))}.")
    counts: Counter[str] = Counter()
    sequences = plan_sequences(found.recordings, options, not args.no_join)
    warn(unused_options(options, sequences))
    for result in import_sequences(sequences, args.out, frame, args.overwrite):
        counts[result.status] += 1
        if result.status == "failed":
            print(f"tankbench: {' '.join(result.notes)}", file=sys.stderr)
            continue
        more = f" and {len(result.sources) - 1} after it" if result.sources[1:] else ""
        line = f"{result.status} {result.capture}, from {result.sources[0]}{more}"
        print(*map(printable, [line, *result.notes]), sep="\n  ", flush=True)
    print(", ".join(f"{counts[status]} {status}" for status in ("written", "kept", "failed")))
    return 1 if counts["failed"] else 0
