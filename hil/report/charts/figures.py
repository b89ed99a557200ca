"""Charts as Matplotlib figures, and as files that can go into a paper as they are."""

import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tankbench.datasets.atomic import replacing

from .chart import ACCENT, ALARM, GRID, Chart, Series, Style
from .scales import fit

_COLUMN_INCHES = 3.5  # of a two-column journal
_SETTINGS: Any = {
    "text.parse_math": False,  # a $ in a name is a dollar
    "text.usetex": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "font.size": 8,
    "axes.axisbelow": True,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
}


def _look(style: Style, joined: bool = True, marked: bool = True) -> dict[str, Any]:
    line = (0, style.pattern) if style.pattern else "-"
    return {
        "color": style.colour,
        "linestyle": line if joined and style.shape not in ("v", "|") else "none",
        "marker": style.shape if marked else "none",
        "markerfacecolor": "white" if style.shape == "v" else style.colour,
    }


def _series(axes: Axes, one: Series) -> None:
    bound = np.zeros(len(one.x), bool) if one.bound is None else one.bound
    if one.interval:
        axes.vlines(one.x, *one.interval, color=one.style.colour, alpha=0.45, linewidth=1)
    look = _look(one.style, one.joined, one.marked)
    axes.plot(one.x, one.y, markevery=~bound, label=one.label, **look)
    if one.marked:
        axes.plot(one.x[bound], one.y[bound], **_look(Style(one.style.colour, "v")))
    else:
        known = np.pad(np.isfinite(one.y), 1)
        alone = known[1:-1] & ~known[:-2] & ~known[2:]
        axes.plot(one.x[alone], one.y[alone], ".", color=one.style.colour, markersize=2)


def _draw(axes: Any, chart: Chart) -> None:
    x, y = fit(chart)
    if picture := chart.picture:
        image = axes.imshow(
            picture.values.astype(float),
            cmap=ListedColormap(picture.colours() / 255),
            vmin=picture.low,
            vmax=picture.high,
            extent=(*(x.limits or ()), *(y.limits or ())),
            origin="lower",
            aspect="auto",
            interpolation="nearest",
        )
        axes.figure.colorbar(image, label=f"{picture.quantity} (dB)")
    else:
        axes.grid(color=GRID)
    above = axes.get_xaxis_transform()
    for span in chart.spans:
        paint = {"fill": False, "color": "white"} if picture else {"color": ACCENT, "alpha": 0.12}
        axes.axvspan(span.start, span.stop, linewidth=0.6, **paint)
        middle = (span.start + span.stop) / 2
        axes.text(middle, 1.01, span.label, transform=above, ha="center", va="bottom", size=6)
    for one in chart.series:
        _series(axes, one)
    for cloud in chart.clouds:
        axes.set_aspect("equal")
        axes.plot(
            cloud.x,
            cloud.y,
            ".",
            color=cloud.colour,
            markersize=4 if cloud.large else 1.5,
            alpha=0.7,
        )
    axes.plot(chart.missed, [0.98] * len(chart.missed), "|", color=ALARM, transform=above)
    for name, axis in [("x", x), ("y", y)]:
        axes.set(**{f"{name}scale": "log" if axis.log else "linear", f"{name}label": axis.label})
        ticks = axis.ticks or []
        getattr(axes, f"set_{name}ticks")([at for at, _ in ticks], [label for _, label in ticks])
        getattr(axes, f"set_{name}lim")(axis.limits)
    axes.minorticks_off()
    for level, label in chart.rules:
        axes.axhline(level, color=ALARM, linestyle="--", linewidth=0.8)
        beside = axes.get_yaxis_transform()
        height = (axes.transScale + axes.transLimits).transform((1, level))[1]
        shift, side = (-4, "top") if height > 0.9 else (2, "bottom")
        axes.annotate(
            label,
            (0.99, level),
            (0, shift),
            beside,
            "offset points",
            ha="right",
            va=side,
            color=ALARM,
        )


def panels(grid: Sequence[Sequence[Chart]], headings: Sequence[str] = ()) -> Figure:
    """Rows of charts, each a journal's column wide, with one legend below.

    There is no title, which belongs in a paper's caption; ``headings`` name the columns.
    """
    columns, height = len(grid[0]), 3.2 if grid[0][0].small else 2.7
    with mpl.rc_context(_SETTINGS):
        drawn = Figure((_COLUMN_INCHES * columns, height * len(grid)), layout="constrained")
        cells = drawn.subplots(len(grid), columns, squeeze=False)
        charts = [chart for row in grid for chart in row]
        for axes, chart in zip(cells.flat, charts, strict=True):
            _draw(axes, chart)
        for axes, heading in zip(cells[0], headings, strict=False):
            axes.set_title(heading, size=8)
        if legend := dict(entry for chart in charts for entry in chart.legend()):
            drawn.legend(
                [Line2D([], [], **_look(style)) for style in legend.values()],
                list(legend),
                loc="outside lower center",
                # About 70 letters fit a column, and a sample of the line takes 10.
                ncols=max(1, 70 * columns // (10 + max(map(len, legend)))),
                handlelength=3.2,  # long enough to show a dash on each side of the marker
                frameon=False,
                fontsize=6.5,
            )
    return drawn


def by_file_name(charts: Iterable[Chart]) -> dict[str, Chart]:
    """The charts under distinct names that any file system takes."""
    named: dict[str, Chart] = {}
    for chart in charts:
        base = stem = re.sub(r"[^a-z0-9_]+", "-", chart.name.lower()).strip("-")[:100]
        copies = 1
        while stem in named:
            stem = f"{base}-{(copies := copies + 1)}"
        named[stem] = chart
    return named


def figures(charts: Iterable[Chart]) -> dict[str, Figure]:
    """A figure for each chart, by the stem of its file."""
    return {stem: panels([[chart]]) for stem, chart in by_file_name(charts).items()}


def save_figure(drawn: Figure, path: Path, dpi: int = 300) -> Path:
    """Write a figure in the format that the path's suffix names."""
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings(), replacing(path) as temporary:
        warnings.filterwarnings("ignore", "Glyph .* missing")
        drawn.savefig(temporary, format=path.suffix[1:].lower(), dpi=dpi)
    return path


def save_plots(charts: Iterable[Chart], folder: Path, suffixes: Sequence[str]) -> list[Path]:
    """Write each chart in each format, and return the paths."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for stem, chart in by_file_name(charts).items():
        drawn = panels([[chart]])
        paths += [save_figure(drawn, folder / f"{stem}.{suffix}") for suffix in suffixes]
    return paths
