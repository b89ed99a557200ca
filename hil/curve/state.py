"""Every frame's outcome on disk, so that a curve goes on from where any stop left it.

The file only grows, by one JSON object to a line:

    {"format": 1}                               the first line
    {"facts": {...}}                            what the outcomes depend on
    {"point": KEY, "method": M, "frames": [[index, *outcome], ...]}
    {"forget": M}                               voids the earlier outcomes of a method
    {"plots": [NAME, ...]}                      the plots that were last written

A crash can spoil only its end, which is cut off and simulated again.
"""

import json
import os
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tankbench.processing.errors import ConfigError

from .frames import FrameOutcome

FORMAT = 1
STATE = "curve-state.jsonl"
RESTART = "Give another --out, or add --restart to discard what is stored."


class CurveState:
    """The state in ``folder``; with None, nothing is kept.

    Attributes
    ----------
    facts : dict
        Those of the last run; empty in a new folder.
    outcomes : dict
        What earlier runs left, by (point key, method) and then by the frame's index.
    plots : list of str
    cut_bytes : int
        How much of the file's end could not be read.
    """

    def __init__(self, folder: Path | None, restart: bool = False) -> None:
        self._path = folder / STATE if folder else None
        self.facts: dict[str, Any] = {}
        self.outcomes: dict[tuple[str, str], dict[int, FrameOutcome]] = defaultdict(dict)
        self.plots: list[str] = []
        self.cut_bytes = 0
        if self._path is None:
            return
        kept = self._read(self._path, restart) if self._path.exists() else 0
        if restart or not kept:
            self.facts.clear()
            self.outcomes.clear()
            self._path.write_bytes(b"")
            self._append({"format": FORMAT})
            self.set_plots(self.plots)
        elif cut_bytes := self._path.stat().st_size - kept:
            self.cut_bytes = cut_bytes
            os.truncate(self._path, kept)

    def _read(self, path: Path, restart: bool) -> int:
        """Take in the lines up to the first damaged one, and return their size."""
        with path.open("rb") as file:
            first = file.readline()
            try:
                version = json.loads(first)["format"]
            except (ValueError, LookupError, TypeError):
                version = None
            if version != FORMAT or not first.endswith(b"\n"):
                if restart or not (file.peek(1) or first.endswith(b"\n")):
                    return 0
                problem = (
                    f"has format {version}, and this tankbench reads format {FORMAT}; upgrade it"
                    if isinstance(version, int) and version > FORMAT
                    else "is damaged"
                )
                raise ConfigError(f"{path}: {problem}. {RESTART}")
            kept = len(first)
            for line in file:
                try:
                    self._take(json.loads(line if line.endswith(b"\n") else b""))
                except (ValueError, LookupError, TypeError):
                    break
                kept += len(line)
        return kept

    def _take(self, record: Mapping[str, Any]) -> None:
        if "facts" in record:
            self.facts = dict(record["facts"])
        elif "plots" in record:
            self.plots = [Path(name).name for name in record["plots"]]
        elif "forget" in record:
            for key in [key for key in self.outcomes if key[1] == record["forget"]]:
                del self.outcomes[key]
        else:
            frames = {index: FrameOutcome(*figures) for index, *figures in record["frames"]}
            self.outcomes[record["point"], record["method"]].update(frames)

    def _append(self, record: Mapping[str, Any]) -> Mapping[str, Any]:
        if self._path is not None:
            with self._path.open("ab") as file:
                file.write(json.dumps(record, separators=(",", ":")).encode() + b"\n")
        return record

    def set_facts(self, facts: Mapping[str, Any]) -> None:
        """Record what the outcomes depend on."""
        if facts != self.facts:
            self._take(self._append({"facts": facts}))

    def set_plots(self, names: list[str]) -> None:
        """Record which files are this curve's plots, so that a later run can remove them."""
        self._take(self._append({"plots": names}))

    def forget(self, method: str) -> None:
        """Void every outcome of ``method``."""
        self._take(self._append({"forget": method}))

    def add(self, point: str, method: str, outcomes: Mapping[int, Any]) -> None:
        """Keep new outcomes for a later run. A failure is not kept, and so is tried again."""
        frames = [[index, *one] for index, one in outcomes.items() if isinstance(one, FrameOutcome)]
        if frames:
            self._append({"point": point, "method": method, "frames": frames})
