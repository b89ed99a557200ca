"""A campaign's output folder. The captures in it are the only record of what is done."""

import contextlib
import errno
import itertools
import json
import shutil
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

from tankbench import __version__
from tankbench.datasets.atomic import replacing
from tankbench.datasets.locking import exclusive, is_locked

from ...nested import table_at
from ...refusals import output_folder
from ...results.folder import MARKER
from ...text import size
from .. import clock
from ..config.campaign import Campaign, Place

# Beside a capture's samples: its description, the log, and the results.
SPARE_BYTES = 2 << 20
FAILED, MISSED, ABORTED, PENDING = "failed", "missed", "aborted", "pending"
RUNNING, FINISHED, STOPPED = "running", "finished", "stopped"


class Loss(NamedTuple):
    """Why a shot has no capture. Files and results hold it as the text "status: note"."""

    status: str
    note: str = ""

    def __str__(self) -> str:
        return f"{self.status}: {self.note}" if self.note else self.status

    @classmethod
    def parse(cls, text: str) -> Loss:
        """The reverse of ``str``."""
        return cls(*text.partition(": ")[::2])


def free_bytes(path: Path) -> int:
    """The free space where ``path`` is, or will be."""
    path = path.absolute()
    return shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free


class Folder:
    """``captures/``, ``campaign.json`` (what was asked), ``status.json`` and ``campaign.log``."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.captures = path / "captures"
        self.interim = path / "interim"  # the tables of a report made before the end
        self.log = path / "campaign.log"
        self._lock = path / ".campaign.lock"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder, and keep other runners out of it."""
        output_folder(self.path).mkdir(parents=True, exist_ok=True)
        refusal = (
            f"{self.path} is in use by another running campaign (see {self.log}). Wait for it "
            "or stop it, or give another --out."
        )
        with exclusive(self._lock, refusal):
            yield

    def in_use(self) -> bool:
        """Whether a live process is running the campaign."""
        return is_locked(self._lock)

    def _read(self, name: str) -> dict[str, Any]:
        """A lost or damaged note is no loss: each capture says which campaign it belongs to."""
        try:
            note = json.loads((self.path / name).read_bytes())
        except FileNotFoundError, NotADirectoryError, ValueError:
            return {}
        return note if isinstance(note, dict) else {}

    def _write(self, name: str, note: Mapping[str, Any]) -> None:
        with replacing(self.path / name) as temporary:
            temporary.write_text(json.dumps(note, indent=1), encoding="utf-8")

    def note(self) -> dict[str, Any]:
        """What campaign.json holds."""
        return self._read("campaign.json")

    def status(self) -> dict[str, Any]:
        """What status.json holds."""
        return self._read("status.json")

    def losses(self) -> dict[str, Loss]:
        """Why shots had no capture when the status was last written, by name."""
        reasons = table_at(self.status(), "without_capture")
        return {name: Loss.parse(str(text)) for name, text in reasons.items()}

    def capture_files(self) -> list[Path]:
        """The files that are named as shots, in the order of firing."""
        return sorted(path for path in self.captures.glob("*.h5") if Place.parse(path.name))

    def has_results_of(self, captures: list[Path]) -> bool:
        """Whether the folder's own results are whole, and include all of ``captures``."""
        inputs = None if (self.path / MARKER).exists() else self._read("run.json").get("inputs")
        done = {PureWindowsPath(entry["source"]).name for entry in inputs or ()}  # either slash
        return inputs is not None and done >= {capture.name for capture in captures}

    def _planned(self) -> dict[str, dict[str, Any]]:
        """Each shot's labels by name. A folder of the first release lists none."""
        note = self.note()
        rounds = range(1, note["rounds"] + 1) if note.get("rounds", 1) > 1 else [None]
        points, repeats = note.get("points", {}), range(1, note.get("repeats", 1) + 1)
        places = (Place(int(p), r, n) for n in rounds for p in points for r in repeats)
        not_due = set(note.get("not_due", ()))
        return {
            at.name: at.labels(points[str(at.point)]) for at in places if at.name not in not_due
        }

    def missing_rows(self, losses: Mapping[str, Loss]) -> list[dict[str, Any]]:
        """The ``missing`` of ``run_batch``: each of the campaign's shots that has no capture."""
        planned, present = self._planned(), {path.name for path in self.capture_files()}
        rows = []
        for name in sorted((planned.keys() or losses.keys()) - present):
            loss = losses.get(name)
            if loss is None or loss.status not in (FAILED, MISSED):
                loss = Loss(PENDING, "not fired yet")
            source = str(self.captures / name)
            rows.append({"source": source, "point": planned.get(name), **loss._asdict()})
        return rows

    def claim(
        self,
        campaign: Campaign,
        launched: datetime | None,
        not_due: frozenset[str] = frozenset(),
        generator: Mapping[str, Any] | None = None,
    ) -> datetime:
        """Record whose folder this is, and return when that campaign was first started.

        ``launched`` is None for a new campaign. ``generator`` says how to reach a real one.
        """
        if launched is None:
            (self.path / "status.json").unlink(missing_ok=True)
        launched = launched or clock.now()
        points = sorted(campaign.points, key=lambda point: point.number)
        note = {
            "command": campaign.command,
            "software": f"tankbench {__version__}",
            "launched": launched.isoformat(),
            "digest": campaign.digest,
            "generator": generator,
            "facts": campaign.facts,
            "points": {str(point.number): point.labels for point in points},
            "repeats": campaign.options.repeats,
            "rounds": len(campaign.schedule.slots(launched)) if campaign.bench else 1,
            "not_due": sorted(not_due),
        }
        # Left by a kill in mid-write; under the lock, no one else is writing one.
        for pattern in ("captures/.*.h5.*.tmp", ".campaign.json.*.tmp", ".status.json.*.tmp"):
            for partial in self.path.glob(pattern):
                partial.unlink(missing_ok=True)
        if note != self.note():
            self._write("campaign.json", note)
        self.captures.mkdir(exist_ok=True)
        return launched

    def set_aside(self, path: Path) -> Path:
        """Part of a damaged capture may be worth saving. Its new suffix keeps it from results."""
        folder = self.path / "damaged"
        folder.mkdir(exist_ok=True)
        names = (folder / f"{path.name}.{n}.damaged" for n in itertools.count(1))
        return path.rename(next(name for name in names if not name.exists()))

    def need_room(self, capture_bytes: float) -> None:
        """Stop before a shot that could not be saved."""
        free = free_bytes(self.captures)
        if free < capture_bytes + SPARE_BYTES:
            message = (
                f"only {size(free)} is free, too little for the next capture "
                f"({size(capture_bytes)}) and {size(SPARE_BYTES)} in reserve"
            )
            raise OSError(errno.ENOSPC, message, str(self.captures))

    def write_status(self, state: str, captured: int, total: int, **details: Any) -> None:
        """For people and scripts that look in; a full disk must not hide the real error."""
        note = {"state": state, "at": clock.now().isoformat(), "captured": captured, "of": total}
        with contextlib.suppress(OSError):
            self._write("status.json", note | details)
