"""``tankbench plot``"""

import argparse
from pathlib import Path

from tankbench.processing.errors import ConfigError

from ...report import PLOT_FORMATS
from ...text import counted


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The frame is received again with the run's own settings, so its recording must still be "
        "there. --x and --y draw any two columns of frames.csv instead, and need no recording."
    )
    add = parser.add_argument
    add("results", type=Path, metavar="RESULTS", help="the --out folder of 'process' or 'run'")
    which = parser.add_mutually_exclusive_group(required=True).add_argument
    which("--row", type=int, metavar="N", help="a row of frames.csv, from 0 below the header")
    which("--source", metavar="NAME", help="an input's name, in place of --row")
    which("--x", metavar="COLUMN", help="a column of frames.csv, such as log.range_m, or utc")
    add("--y", metavar="COLUMN", help="the column to draw against --x (default: ber)")
    add("--by", metavar="COLUMN", help="a curve for each of its values, besides each method")
    add("--index", type=int, metavar="N", help="the frame within --source, from 0 (default: 0)")
    add("--frame", type=Path, metavar="TOML", help="the description, if RESULTS holds no copy")
    add(
        "--format",
        action="append",
        type=str.lower,
        choices=PLOT_FORMATS,
        help="may be repeated (default: png)",
    )
    add(
        "--out",
        type=Path,
        metavar="PATH",
        help="a folder, or with --x a file such as ber.pdf (default: under RESULTS/plots)",
    )


def _columns(args: argparse.Namespace) -> int:
    from ...plotting import columns_plot
    from ...report.charts.figures import panels, save_figure, save_plots
    from ...report.rebuild import results_folder

    if args.out and args.out.suffix.lower().lstrip(".") not in PLOT_FORMATS:
        raise ConfigError(f"with --x, --out is a file ending in one of {', '.join(PLOT_FORMATS)}.")
    chart = columns_plot(args.results, args.x, args.y or "ber", args.by)
    if args.out is None:
        paths = save_plots([chart], results_folder(args.results) / "plots", args.format or ["png"])
    else:
        args.out.parent.mkdir(parents=True, exist_ok=True)
        paths = [save_figure(panels([[chart]]), args.out)]
    print("Wrote", ", ".join(map(str, paths)))
    return 0


def run(args: argparse.Namespace) -> int:
    from ...plotting import row_plots
    from ...report.charts.figures import save_plots
    from ...report.rebuild import results_folder

    if args.x is not None:
        return _columns(args)
    if args.y or args.by:
        raise ConfigError("--y and --by go with --x; a frame's plots have their own axes.")
    if args.source is None and args.index is not None:
        raise ConfigError("--index goes with --source; a row already names its frame.")
    row = args.row if args.source is None else {"source": args.source, "frame": args.index or 0}
    plots = row_plots(args.results, row, args.frame)
    folder = results_folder(args.results)
    out = args.out or folder / "plots" / f"row-{plots.row if args.row is None else args.row}"
    paths = save_plots(plots.charts(), out, args.format or ["png"])
    print(f"{plots.title}: wrote {counted(len(paths), 'plot')} in {out}")
    return 0
