"""The summary as LaTeX and Markdown, for a paper, and the tables as a MAT file."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tankbench.datasets.atomic import replacing

from . import rows
from .tabulate import TextTable, summary_cells

FILES = {"tex": "summary.tex", "md": "summary.md", "mat": "results.mat"}
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line's end it would begin an option
    "µ": r"\textmu{}",
}
_LONGEST_NAME = 63  # of a MATLAB field


def _latex(cells: TextTable) -> str:
    def line(row: list[str]) -> str:
        texts = [text.translate(str.maketrans(_LATEX)) for text in row]
        for n in range(cells.labels, len(texts)):
            texts[n] = re.sub(r"([\d.]+)e(-?\d+)", r"$\1 \\times 10^{\2}$", texts[n])
            texts[n] = re.sub(r"^-(?=\d)", "$-$", texts[n])
        return " & ".join(texts) + r" \\"

    columns = "l" * cells.labels + "r" * (len(cells.head) - cells.labels)
    body = [line(cells.head), r"\hline", *map(line, cells.body)]
    return "\n".join(
        [rf"\begin{{tabular}}{{{columns}}}", r"\hline", *body, r"\hline", r"\end{tabular}"]
    )


def _markdown(cells: TextTable) -> str:
    def line(row: list[str]) -> str:
        return (
            "| " + " | ".join(re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", text) for text in row) + " |"
        )

    rule = "|" + "---|" * cells.labels + "---:|" * (len(cells.head) - cells.labels)
    return "\n".join([line(cells.head), rule, *map(line, cells.body)])


def _columns(table: pd.DataFrame) -> dict[str, Any]:
    """A structure of columns, as MATLAB's struct2table takes it."""
    fields: dict[str, Any] = {}
    for name in table:
        field = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[: _LONGEST_NAME - 4]
        field = field if field[:1].isalpha() else f"x{field}"
        while field in fields:
            field += "_"
        if pd.api.types.is_numeric_dtype(table[name]):
            fields[field] = rows.numbers(table, name)
        else:
            fields[field] = np.array([str(cell) for cell in rows.texts(table, name)], object)
    return fields


def export(kind: str, folder: Path, table: pd.DataFrame, summary: pd.DataFrame) -> None:
    """Write the file of one of `FILES`."""
    with replacing(folder / FILES[kind]) as temporary:
        if kind == "mat":
            from scipy.io import savemat

            tables = {"frames": _columns(table), "summary": _columns(summary)}
            with temporary.open("wb") as file:
                savemat(file, tables, long_field_names=True, do_compression=True, oned_as="column")
            return
        keys = [*rows.swept_columns(summary), "method", *[rows.RUN] * (rows.RUN in summary)]
        cells = summary_cells(summary, keys, len(summary), full=True)
        text = _latex(cells) if kind == "tex" else _markdown(cells)
        temporary.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")
