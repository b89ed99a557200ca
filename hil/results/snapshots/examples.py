"""A run's typical and worst frames: choosing them, and keeping their portraits in examples.npz."""

import json
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tankbench.datasets.atomic import replacing

from ..tables import rows
from ..wording import printable
from .snapshot import Portrait, portray

if TYPE_CHECKING:
    from ...batch.examine import Example

FILE_NAME = "examples.npz"
VERSION = 1
_MOST_BYTES = 64 << 20
_AGAIN = "To get them, process the recordings again, without --no-report."


@dataclass(frozen=True)
class Examples:
    """``portraits`` by role ("typical", "worst"); ``note`` says why any is absent."""

    portraits: dict[str, Portrait] = field(default_factory=dict)
    note: str = ""


def worst_first(table: pd.DataFrame, method: str) -> pd.DataFrame:
    """A method's decoded rows, by BER and then MSE; by pilots and decisions where it has none."""
    own = table[rows.decoded(table) & (rows.texts(table, "method") == method)]
    keys = []
    for name, blind in [("mse_db", "decision_mse_db"), ("ber", "pilot_ber")]:
        values = rows.numbers(own, name)
        keys.append(-np.nan_to_num(np.where(np.isnan(values), rows.numbers(own, blind), values)))
    return own.iloc[np.lexsort(keys)]


def rows_of(table: pd.DataFrame, portrait: Portrait) -> pd.DataFrame:
    """The rows of a portrait's frame."""
    same = rows.numbers(table, "frame") == portrait.facts["frame"]
    return table[same & (rows.texts(table, "source") == portrait.facts["source"])]


def _signature(table: pd.DataFrame, portrait: Portrait) -> list[float]:
    """Figures that change if the frame is processed in any other way."""
    own = rows_of(table, portrait).sort_values("method")
    return [float(x) for x in np.nan_to_num(rows.numbers(own, "decision_mse_db"))]


def _describes(portrait: Portrait, table: pd.DataFrame) -> bool:
    then, now = portrait.facts["signature"], _signature(table, portrait)
    return len(then) == len(now) and bool(np.allclose(then, now, atol=0.02))


def take_examples(
    folder: Path, table: pd.DataFrame, method: str, examine: Callable[[str, int], "Example"]
) -> Examples:
    """Portray the median and the worst of ``method``'s frames, and store them in ``folder``."""
    ordered = worst_first(table, method)
    places = {"typical": len(ordered) // 2, "worst": 0} if len(ordered) > 1 else {"typical": 0}
    portraits, note = {}, ""
    for role, place in places.items() if len(ordered) else ():
        source, index = ordered["source"].iloc[place], int(ordered["frame"].iloc[place])
        try:
            portrait = portray(examine(source, index))
        except Exception as error:
            # The rows are safe. A recording that has gone, or a user's demodulator that raises,
            # must not cost the report as well.
            earlier = load_examples(folder, table).portraits.get(role)
            if earlier and (earlier.facts["source"], earlier.facts["frame"]) == (source, index):
                portraits[role] = earlier
            else:
                note += f"The {role} frame, in {source}, could not be read again: {error}. "
            continue
        portrait.facts.update(source=source, frame=index, chosen_by=method)
        portrait.facts["signature"] = _signature(table, portrait)
        portraits[role] = portrait
    facts = {role: portrait.facts for role, portrait in portraits.items()}
    index_text = json.dumps({"version": VERSION, "note": note, "portraits": facts})
    arrays = {f"{r}.{name}": a for r, one in portraits.items() for name, a in one.arrays.items()}
    arrays["index"] = np.frombuffer(index_text.encode(), np.uint8)
    with replacing(folder / FILE_NAME) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]
    return Examples(portraits, printable(note.strip()))


def load_examples(folder: Path, table: pd.DataFrame) -> Examples:
    """The stored portraits that still match ``table``. The report can do without them."""
    try:
        with zipfile.ZipFile(folder / FILE_NAME) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
                raise ValueError("too large")
        with np.load(folder / FILE_NAME, allow_pickle=False) as stored:
            index = json.loads(stored["index"].tobytes())
            if index["version"] > VERSION:
                return Examples(note=f"{FILE_NAME} is from a newer tankbench; upgrade to draw it.")
            portraits = {}
            for role, facts in index["portraits"].items():
                names = [name for name in stored if name.startswith(f"{role}.")]
                portraits[role] = Portrait(facts, {n[len(role) + 1 :]: stored[n] for n in names})
            if all(_describes(portrait, table) for portrait in portraits.values()):
                return Examples(portraits, printable(index["note"].strip()))
            problem = "is from another run than frames.csv"
    except FileNotFoundError:
        problem = "is not in the results folder"
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        problem = "is damaged"
    return Examples(note=f"Single frames are not plotted, as {FILE_NAME} {problem}. {_AGAIN}")
