"""Turn recordings into captures. See docs/recordings.md."""

import dataclasses
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from tankbench.processing.errors import ConfigError, InputError
from tankbench.processing.waveform.frame import Frame

from .capture import write_recording
from .formats import ReadOptions, open_recording
from .formats.opener import files_behind
from .sequences import Sequence, plan_sequences

__all__ = ["Imported", "import_recordings"]

_DEFAULTS = ReadOptions()


@dataclass(frozen=True)
class Imported:
    """What became of ``sources``, the files that make one ``capture``."""

    sources: tuple[Path, ...]
    capture: Path
    status: Literal["written", "kept", "failed"]
    notes: tuple[str, ...] = ()


def import_recordings(
    paths: Iterable[str | os.PathLike[str]],
    out: str | os.PathLike[str],
    *,
    frame: Frame | None = None,
    options: ReadOptions = _DEFAULTS,
    join: bool = True,
    overwrite: bool = False,
) -> Iterator[Imported]:
    """Write a capture for each recording, or each run of them that follow one another.

    ``out`` is a folder, in which the sources' folders are mirrored, or one .h5 file. A capture
    made earlier from the same files and settings is kept; any other needs ``overwrite``. The work
    is done as the results are taken, and a full disk raises ``OSError``.
    """
    sequences = plan_sequences(paths, options, join)
    for sequence in sequences:
        if sequence.format == "capture":
            path = sequence.parts[0].path
            yield Imported((path,), path, "kept", ("It is a capture already.",))
    sequences = [sequence for sequence in sequences if sequence.format != "capture"]
    foreign = {os.path.realpath(part.path) for sequence in sequences for part in sequence.parts}
    for sequence, target in zip(sequences, _targets(sequences, Path(out), foreign), strict=True):
        sources = tuple(part.path for part in sequence.parts)
        try:
            written, notes = _import(sequence, target, frame, overwrite)
        except InputError as error:
            yield Imported(sources, target, "failed", (str(error),))
        else:
            yield Imported(sources, target, "written" if written else "kept", notes)


def _targets(sequences: list[Sequence], out: Path, inputs: set[str]) -> list[Path]:
    if out.suffix.lower() == ".h5":
        if len(sequences) > 1:
            raise ConfigError(f"{len(sequences)} captures cannot share {out}; give a folder.")
        if os.path.realpath(out) in inputs:
            raise ConfigError(f"{out} is the input; give the capture another name.")
        return [out] * len(sequences)
    firsts = [Path(os.path.normpath(s.parts[0].path.absolute())) for s in sequences]
    try:
        root = os.path.commonpath([path.parent for path in firsts])
        places = [out / path.relative_to(root) for path in firsts]
    except ValueError:  # several drives
        places = [out.joinpath(path.drive.strip(":\\"), *path.parts[1:]) for path in firsts]
    # a.wav and a.flac keep their suffixes apart, as does an a.h5 that is imported in place.
    uses = Counter(str(place.with_suffix("")).casefold() for place in places)
    return [
        place.with_name(f"{place.name}.h5")
        if uses[str(place.with_suffix("")).casefold()] > 1
        or os.path.realpath(place.with_suffix(".h5")) in inputs
        else place.with_suffix(".h5")
        for place in places
    ]


def _present(path: Path) -> Iterator[Path]:
    return filter(Path.exists, files_behind(path))


def _origin(sequence: Sequence) -> dict[str, Any]:
    files = [
        {
            "name": part.path.name,
            "bytes": sum(path.stat().st_size for path in _present(part.path)),
            "modified_ns": max(path.stat().st_mtime_ns for path in _present(part.path)),
            "samples": part.length,
            "start_utc": part.start_utc and part.start_utc.isoformat(),
            "notes": list(part.notes),
        }
        for part in sequence.parts
    ]
    options = dataclasses.asdict(sequence.options)
    return {"format": sequence.format, "calibrated": False, "files": files, "options": options}


def _is_done(target: Path, origin: dict[str, Any], frame: Frame | None) -> bool:
    try:
        with open_recording(target) as capture:
            same = capture.metadata.get("imported") == origin and capture.frame == frame
            return same and capture.verify()
    except InputError:
        return False


def _import(
    sequence: Sequence, target: Path, frame: Frame | None, overwrite: bool
) -> tuple[bool, tuple[str, ...]]:
    with sequence.open() as recording:
        origin = _origin(sequence)
        if target.exists() and not overwrite:
            if _is_done(target, origin, frame):
                return False, ()
            raise InputError(
                f"{target}: exists, but is not a whole capture of {recording.path.name} with these "
                "settings; give --overwrite to replace it, or another --out."
            )
        recording.verify()
        recording.frame = frame
        recording.metadata = {**recording.metadata, "imported": origin}
        target.parent.mkdir(parents=True, exist_ok=True)
        write_recording(target, recording)
        return True, recording.notes
