"""Whether a campaign is still the one that a folder was started with, and if not, what changed.

A campaign's facts are its values by dotted key, and what follows from them under keys that are
phrases, such as a hash of each file. Folders and captures store the keys, so these never change.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from tankbench.datasets.formats.capture_frame import version_for
from tankbench.datasets.parsing.text import resolve_path
from tankbench.processing.waveform.frame import Frame, Preamble

from ...nested import flatten
from ...readings.provenance import harmless

_DERIVED = "the "
_ORDER, _BENCH = "the order of the sweep's keys", "the bench"
# The first release hashed only this much of a file, with its line endings made alike. The whole
# of a longer file has a fact of its own, which older folders and captures lack.
_HEAD_BYTES = 1 << 24
_FILE, _WHOLE = "the file ", "the whole file "


def plain(value: Any) -> Any:
    """A value as JSON gives it back, with 1.0 as 1."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in sorted(value.items())}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | int | float) else str(value)


def _hash(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()[:16]


def names_in(name: str, folder: Path) -> list[str]:
    """The channel files in the folder ``name``, spelt as that is; none if it is no folder."""
    path = resolve_path(name, folder)
    if not path.is_dir():
        return []
    from tankbench.datasets.channels.replay.uwa import channel_files

    stem = name.rstrip("/\\")
    return [f"{stem}/{one.relative_to(path).as_posix()}" for one in channel_files(path)]


def _channel_files(tables: Mapping[str, Any], swept: list[Mapping[str, Any]]) -> set[str]:
    keys = [f"channel.{key}" for key in ("file", "files", "noise_file")]
    values = [table.get(key) for table in (flatten(tables), *swept) for key in keys]
    lists = (value if isinstance(value, list) else [value] for value in values)
    return {name for names in lists for name in names if isinstance(name, str)}


def _file_facts(name: str, path: Path) -> dict[str, str]:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    rest = path.stat().st_size - len(head)
    found = {_FILE + name: _hash([head.replace(b"\r\n", b"\n"), str(rest).encode()])}
    # Either name of a SigMF recording stands for both of its files.
    pair = [path.with_suffix(suffix) for suffix in (".sigmf-meta", ".sigmf-data")]
    for part in pair if path in pair else [path] * bool(rest):
        with part.open("rb") as file:
            key = _WHOLE + name.removesuffix(path.suffix) + part.suffix
            found[key] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return found


def facts(
    tables: Mapping[str, Any],
    swept: list[Mapping[str, Any]],
    frames: list[Frame],
    folder: Path,
    emulated: bool | None,
) -> dict[str, Any]:
    """A campaign's facts; ``emulated`` is None if no bench is used.

    Frames are hashed as they were read, so saving one of their files again changes nothing.
    """
    found = {key: plain(value) for key, value in flatten(tables).items()}
    distinct = list(dict.fromkeys(frames))
    found[_ORDER] = list(swept[0])
    if any(frame.seed is None for frame in distinct):
        found["the symbols' file"] = _hash(frame.sent.tobytes() for frame in distinct)
    if own := [frame.preamble for frame in distinct if isinstance(frame.preamble, Preamble)]:
        found["the preamble's file"] = _hash(
            one.samples.astype("<f8").tobytes() + repr(one.sample_rate_hz).encode() for one in own
        )
    if newer := [frame for frame in distinct if version_for(frame) > 1]:
        found["the frame or one of its files"] = _hash(frame.digest.encode() for frame in newer)
    given = _channel_files(tables, swept)
    for name in sorted(given.union(*(names_in(name, folder) for name in given))):
        if (path := resolve_path(name, folder)).is_file():
            found |= _file_facts(name, path)
    if emulated is not None:
        # An address may change, but a rehearsal must never pass for a measurement.
        found[_BENCH] = "emulated" if emulated else "real"
    return found


def digests(found: Mapping[str, Any]) -> tuple[str, str]:
    """A hash of the facts that are not harmless, and the one that the first release made."""
    kept = {key: value for key, value in found.items() if not harmless(key)}
    older = {key: value for key, value in kept.items() if not key.startswith(_WHOLE)}
    now, before = (_hash([json.dumps(each, sort_keys=True).encode()]) for each in (kept, older))
    return now, before


def extendable(key: str) -> bool:
    """Whether ``--extend`` may change ``key``."""
    return key.startswith("sweep.") or key in ("campaign.repeats", "schedule.count", "schedule.end")


def changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, str]:
    """A sentence for each key whose value differs."""

    def show(table: Mapping[str, Any], key: str) -> str:
        text = json.dumps(table[key], ensure_ascii=False) if key in table else "absent"
        return text if len(text) <= 300 else f"{text[:297]}..."

    found = {}
    for key in sorted(before.keys() | {key for key in now if not key.startswith(_WHOLE)}):
        if before.get(key) != now.get(key):
            found[key] = (
                f"{key} has other contents"
                if key.startswith(_DERIVED) and key not in (_ORDER, _BENCH)
                else f"{key} was {show(before, key)} and is now {show(now, key)}"
            )
    # A changed setting explains what follows from it, but not new contents under an old name.
    shared = before.keys() & now.keys()
    typed = {key for key in found if not key.startswith(_DERIVED)}
    shown = typed | {key for key in shared if key.startswith((_FILE, _WHOLE))}
    return found if all(map(harmless, typed)) else {k: found[k] for k in found if k in shown}
