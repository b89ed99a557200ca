"""A campaign's output folder. The captures in it are the only record of what is done."""

import contextlib
import errno
import itertools
import json
import shutil
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import filelock

from tankbench import __version__
from tankbench.datasets.atomic import replacing
from tankbench.datasets.capture import verify_capture
from tankbench.datasets.formats import open_recording
from tankbench.processing.errors import ConfigError, InputError

from ...journal import Journal
from ...text import size
from .. import clock
from ..config import fingerprint
from ..config.campaign import Campaign, Shot

# Beside a capture's samples: its description, the log, and the results.
SPARE_BYTES = 2 << 20


@contextlib.contextmanager
def exclusive(path: Path, refusal: str) -> Iterator[None]:
    """Hold the lock at ``path``, which the system frees however this process ends."""
    lock = filelock.FileLock(path, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ConfigError(refusal) from None
    try:
        yield
    finally:
        lock.release()


def free_bytes(path: Path) -> int:
    """The free space where ``path`` is, or will be."""
    path = path.absolute()
    return shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free


class Folder:
    """``captures/``, ``campaign.json`` (what was asked), ``status.json`` and ``campaign.log``.

    ``command`` is the one that fills it: measured and simulated captures are never mixed.
    """

    def __init__(self, path: Path, command: str) -> None:
        self.path, self._command = path, command
        self.captures = path / "captures"
        self.log = path / "campaign.log"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder, and keep other runners out of it."""
        if self.path.exists() and not self.path.is_dir():
            raise ConfigError(f"{self.path} is a file; give a folder for the output.")
        self.path.mkdir(parents=True, exist_ok=True)
        refusal = (
            f"{self.path} is in use by another running campaign (see {self.log}). Wait for it "
            "or stop it, or give another --out."
        )
        with exclusive(self.path / ".campaign.lock", refusal):
            yield

    def _read(self, name: str) -> dict[str, Any]:
        """A lost or damaged note is no loss: each capture says which campaign it belongs to."""
        try:
            note = json.loads((self.path / name).read_bytes())
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return {}
        return note if isinstance(note, dict) else {}

    def _write(self, name: str, note: Mapping[str, Any]) -> None:
        with replacing(self.path / name) as temporary:
            temporary.write_text(json.dumps(note, indent=1), encoding="utf-8")

    @property
    def generator(self) -> dict[str, Any] | None:
        """How the last run reached its generator, if that was a real one."""
        return self._read("campaign.json").get("generator")

    def launched(self, campaign: Campaign) -> datetime | None:
        """When ``campaign`` was first started here, if it ever was."""
        note = self._read("campaign.json")
        same = note.get("digest") == campaign.digest
        return datetime.fromisoformat(note["launched"]) if same else None

    def compare(self, campaign: Campaign, accept_changes: bool = False) -> list[str]:
        """Refuse a campaign other than the folder's own; return the changes that were accepted."""
        note = self._read("campaign.json")
        if "facts" not in note or not any(self.captures.glob("*.h5")):
            return []
        if note.get("command") != self._command:
            raise ConfigError(
                f"{self.path} holds the captures of 'tankbench {note.get('command')}'; give "
                "another --out."
            )
        changes = fingerprint.changes(note["facts"], campaign.facts)
        harmless = all(map(fingerprint.harmless, changes))
        if changes and not (harmless and (accept_changes or self._command == "simulate")):
            raise ConfigError(
                f"{campaign.source} has changed since the campaign in {self.path} began:\n"
                + "".join(f"  {change}\n" for change in changes.values())
                + "Undo that to resume, or give another --out for the new campaign."
                + " As this does not alter the captures, --accept-changes resumes too." * harmless
            )
        return list(changes.values())

    def claim(self, campaign: Campaign, generator: Mapping[str, Any] | None = None) -> datetime:
        """Record whose folder this is, and return when that campaign was first started."""
        earlier = self.launched(campaign)
        launched = earlier or clock.now()
        note = {
            "command": self._command,
            "software": f"tankbench {__version__}",
            "launched": launched.isoformat(),
            "digest": campaign.digest,
            "generator": generator,
            "facts": campaign.facts,
        }
        # Left by a kill in mid-write; under the lock, no one else is writing one.
        for pattern in ("captures/.*.h5.*.tmp", ".campaign.json.*.tmp", ".status.json.*.tmp"):
            for partial in self.path.glob(pattern):
                partial.unlink(missing_ok=True)
        if earlier is None:
            (self.path / "status.json").unlink(missing_ok=True)
        if note != self._read("campaign.json"):
            self._write("campaign.json", note)
        self.captures.mkdir(exist_ok=True)
        return launched

    def finished(
        self, campaign: Campaign, shots: Iterable[Shot], journal: Journal | None
    ) -> dict[str, Any]:
        """The ``levels`` in each whole capture, by name. With a journal, damaged ones are moved."""
        present = {path.name for path in self.captures.glob("*.h5")}
        found = {}
        for name in (shot.name for shot in shots if shot.name in present):
            path = self.captures / name
            try:
                verify_capture(path)
                with open_recording(path) as capture:
                    metadata = capture.metadata
            except InputError as error:
                # One that may not be opened (a virus scanner, another owner) is not damaged.
                path.open("rb").close()
                if journal:
                    journal.say(f"{error} It is set aside as {self._set_aside(path)}.")
                continue
            own = metadata.get("campaign", {})
            simulated = "instruments" not in metadata
            if (own.get("digest"), own.get("shot"), simulated) != (
                campaign.digest,
                name,
                self._command == "simulate",
            ):
                raise ConfigError(
                    f"{path} is from another campaign or point; move it away, or give another "
                    "--out."
                )
            found[name] = metadata.get("levels")
        return found

    def _set_aside(self, path: Path) -> Path:
        """Part of a damaged capture may be worth saving. Its new suffix keeps it from results."""
        folder = self.path / "damaged"
        folder.mkdir(exist_ok=True)
        names = (folder / f"{path.name}.{n}.damaged" for n in itertools.count(1))
        return path.rename(next(name for name in names if not name.exists()))

    def need_room(self, capture_bytes: float) -> None:
        """Stop before a shot that could not be saved."""
        free = free_bytes(self.captures)
        if free < capture_bytes + SPARE_BYTES:
            message = f"only {size(free)} is free, too little for the next capture"
            raise OSError(errno.ENOSPC, message, str(self.captures))

    @property
    def reasons(self) -> dict[str, str]:
        """Why shots had no capture when the last run ended."""
        return dict(self._read("status.json").get("without_capture", {}))

    def write_status(self, state: str, captured: int, total: int, reasons: dict[str, str]) -> None:
        """For people and scripts that look in; a full disk must not hide the real error."""
        note = {"state": state, "at": clock.now().isoformat(), "captured": captured, "of": total}
        with contextlib.suppress(OSError):
            self._write("status.json", note | {"without_capture": reasons})
