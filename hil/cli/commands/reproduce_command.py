"""tankbench reproduce"""

import argparse
from pathlib import Path

from ..options import call


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Sweeps Doppler, carriers and SNR as in Huang and Li's paper, with resampling off, and "
        "writes paper.csv, claims.csv and three plots. The full run takes some minutes."
    )
    add = parser.add_argument
    add("--out", required=True, type=Path, metavar="DIR", help="where to write")
    add("--quick", action="store_true", help="fewer points, frames and channels: under 40 s")
    add(
        "--frames", type=int, metavar="N", help="frames at each point (default: 100, or 6 if quick)"
    )
    add("--seed", type=int, default=0, help="draws the symbols, noise and fading (default: 0)")
    add("--workers", type=int, metavar="N", help="processes (default: all cores, or 1 if quick)")


def run(args: argparse.Namespace) -> int:
    from ...log import Log
    from ...paper import reproduce
    from ...paper.claims import describe_claims
    from ...pool import Pool

    workers = Pool(1 if args.quick and args.workers is None else args.workers).workers
    with Log(None, False, "Simulated {done} of {total} frames") as log:
        table = call(reproduce, args, workers=workers, progress=log.progress)
    print(describe_claims(table))
    print(f"Wrote paper.csv, claims.csv, doppler.png, carriers.png and snr.png in {args.out}")
    return 0
