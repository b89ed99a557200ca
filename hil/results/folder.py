"""A results folder is one whole run, or says that it is not."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path

from tankbench.datasets.locking import exclusive
from tankbench.processing.errors import InputError

MARKER = "INCOMPLETE.txt"
BY_COUNT = "by-hydrophones.csv"
# What follows from frames.csv and run.json. Left beside new ones, it would pass for theirs.
DERIVED = (
    *("summary.csv", "limits.csv", "report.html", "frames.parquet", "symbols.h5", BY_COUNT),
    *("summary.tex", "summary.md", "results.mat"),
)


def sole_writer(folder: Path) -> contextlib.AbstractContextManager[None]:
    """Keep other runs from writing results into ``folder``, which must exist."""
    refusal = (
        f"another tankbench is writing results into {folder}; wait for it, or give another --out."
    )
    return exclusive(folder / ".results.lock", refusal)


def mark(folder: Path, why: str) -> None:
    """Say, to people and to `refuse_incomplete`, that the results are not to be used."""
    (folder / MARKER).write_text(f"These results are not one whole run: {why}\n", encoding="utf-8")


@contextlib.contextmanager
def rewriting(folder: Path) -> Iterator[None]:
    """Mark the folder until all that is written within has been."""
    mark(folder, "they are being written, or that was interrupted. Give the same command again.")
    yield
    (folder / MARKER).unlink()


def refuse_incomplete(folder: Path) -> None:
    """Raise if the folder is marked."""
    with contextlib.suppress(FileNotFoundError):
        raise InputError(f"{folder}: {(folder / MARKER).read_text('utf-8', 'replace').strip()}")


def retire(folder: Path) -> None:
    """Take away what followed from an earlier run. Plots are moved: some may be the user's."""
    for name in DERIVED:
        (folder / name).unlink(missing_ok=True)
    if (folder / "plots").is_dir():
        (folder / "outdated").mkdir(exist_ok=True)
        names = (folder / "outdated" / f"plots-{n}" for n in itertools.count(1))
        (folder / "plots").rename(next(name for name in names if not name.exists()))
