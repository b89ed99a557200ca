"""``tankbench plot``"""

import argparse
from pathlib import Path

from tankbench.processing.errors import ConfigError

from ...report import PLOT_FORMATS
from ...text import counted


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The frame is received again with the run's own settings, so its recording must still be "
        "there. For the plots of the whole run, use 'tankbench report --plots'."
    )
    add = parser.add_argument
    add("results", type=Path, metavar="RESULTS", help="the --out folder of 'process' or 'run'")
    which = parser.add_mutually_exclusive_group(required=True).add_argument
    which("--row", type=int, metavar="N", help="a row of frames.csv, from 0 below the header")
    which("--source", metavar="NAME", help="an input's name, in place of --row")
    add("--index", type=int, metavar="N", help="the frame within --source, from 0 (default: 0)")
    add("--frame", type=Path, metavar="TOML", help="the description, if RESULTS holds no copy")
    add(
        "--format",
        action="append",
        type=str.lower,
        choices=PLOT_FORMATS,
        help="may be repeated (default: png)",
    )
    add("--out", type=Path, metavar="DIR", help="where to write (default: RESULTS/plots/row-N)")


def run(args: argparse.Namespace) -> int:
    from ...plotting import row_plots
    from ...report.charts.figures import save_plots
    from ...report.rebuild import results_folder

    if args.source is None and args.index is not None:
        raise ConfigError("--index goes with --source; a row already names its frame.")
    row = args.row if args.source is None else {"source": args.source, "frame": args.index or 0}
    plots = row_plots(args.results, row, args.frame)
    folder = results_folder(args.results)
    out = args.out or folder / "plots" / f"row-{plots.row if args.row is None else args.row}"
    paths = save_plots(plots.charts(), out, args.format or ["png"])
    print(f"{plots.title}: wrote {counted(len(paths), 'plot')} in {out}")
    return 0
