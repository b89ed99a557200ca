"""Whether a campaign is still the one that a folder was started with, and if not, what changed."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from tankbench.datasets.parsing.text import resolve_path
from tankbench.processing.waveform.frame import Frame, Preamble

from .sweeps import flatten

# These change how captures are reached or judged, and not what is in them.
_HARMLESS = (
    *("processing.", "limits.", "campaign.notes", "campaign.retries", "schedule.missed"),
    *("bench.generator ", "bench.digitizer ", "bench.timeout_s", "bench.visa_library"),
)
_HASHED_BYTES = 1 << 24


def _plain(value: Any) -> Any:
    """A value as JSON gives it back, with 1.0 as 1."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in sorted(value.items())}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | int | float) else str(value)


def _hash(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()[:16]


def _channel_files(tables: Mapping[str, Any], swept: list[Mapping[str, Any]]) -> set[str]:
    keys = [f"channel.{key}" for key in ("file", "files", "noise_file")]
    values = [table.get(key) for table in (flatten(tables), *swept) for key in keys]
    lists = (value if isinstance(value, list) else [value] for value in values)
    return {name for names in lists for name in names if isinstance(name, str)}


def _file_hash(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(_HASHED_BYTES)
    rest = path.stat().st_size - len(head)
    return _hash([head.replace(b"\r\n", b"\n"), str(rest).encode()])


def facts(
    tables: Mapping[str, Any], swept: list[Mapping[str, Any]], frames: list[Frame], folder: Path
) -> dict[str, Any]:
    """The campaign's values by dotted key, and hashes of what its files hold.

    Symbols and preambles are hashed as they were read, so saving one again changes nothing.
    """
    found = {key: _plain(value) for key, value in flatten(tables).items()}
    distinct = list(dict.fromkeys(frames))
    found["the order of the sweep's keys"] = list(swept[0])
    if any(frame.seed is None for frame in distinct):
        found["the symbols' file"] = _hash(frame.sent.tobytes() for frame in distinct)
    if own := [frame.preamble for frame in distinct if isinstance(frame.preamble, Preamble)]:
        found["the preamble's file"] = _hash(
            one.samples.astype("<f8").tobytes() + repr(one.sample_rate_hz).encode() for one in own
        )
    for name in sorted(_channel_files(tables, swept)):
        if (path := resolve_path(name, folder)).is_file():
            found[f"the file {name}"] = _file_hash(path)
    return found


def harmless(key: str) -> bool:
    """Whether captures from before and after a change of ``key`` belong together."""
    return f"{key} ".startswith(_HARMLESS)


def digest(found: Mapping[str, Any]) -> str:
    """A hash of the facts that are not harmless."""
    kept = {key: value for key, value in found.items() if not harmless(key)}
    return _hash([json.dumps(kept, sort_keys=True).encode()])


def changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, str]:
    """A sentence for each key whose value differs."""

    def show(table: Mapping[str, Any], key: str) -> str:
        text = json.dumps(table[key], ensure_ascii=False) if key in table else "absent"
        return text if len(text) <= 300 else f"{text[:297]}..."

    found = {}
    for key in sorted(before.keys() | now.keys()):
        if before.get(key) != now.get(key):
            found[key] = (
                f"{key} has other contents"
                if key.startswith("the ") and "file" in key
                else f"{key} was {show(before, key)} and is now {show(now, key)}"
            )
    # A changed setting explains the differences that follow from it.
    typed = {key: text for key, text in found.items() if not key.startswith("the ")}
    return found if all(map(harmless, typed)) else typed
