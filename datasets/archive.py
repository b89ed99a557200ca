"""Which files in an archive are recordings. See docs/recordings.md."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from .descriptions.frame_file import named_files
from .formats import ReadOptions, opener
from .formats.foreign import foreign_format
from .formats.options import checked_options
from .formats.text.layout import survey_head
from .sequences import Part, Sequence, as_paths, plan_sequences

__all__ = ["Part", "Scan", "Sequence", "plan_sequences", "scan"]

StrPath = str | os.PathLike[str]
_SYSTEM_FOLDERS = {"__macosx", "$recycle.bin", "system volume information", "lost+found", "@eadir"}
_OSCILLOSCOPES = {".bin", ".dat", ".trc", ".wfm", ".isf", ".nc"}
_DOCUMENTS = {".toml", ".xml", ".log", ".json", ".md", ".html", ".pdf", ".png", ".jpg", ".ini"}
_RESULTS = ("frames.csv", "summary.csv", "limits.csv", "symbols.h5", "examples.npz")
_UNREADABLE = {
    ".sud": "a SoundTrap archive: convert it to WAV with the maker's software",
    **dict.fromkeys([".zip", ".gz", ".tar", ".7z", ".xz"], "a bundle: unpack it first"),
    ".npz": "NumPy's archive of arrays: if it is a recording, name the file itself",
    **dict.fromkeys([".mp3", ".m4a", ".ogg", ".caf", ".au"], "convert it to WAV first"),
}


@dataclass(frozen=True)
class Scan:
    """What some inputs hold.

    Parameters
    ----------
    recordings : tuple of Path
        The files to read.
    skipped : tuple of (Path, str)
        Each other file, with the reason in words.
    likely : tuple of Path
        Those of the skipped that are probably recordings, but need an option, a conversion or
        permission to be read.
    """

    recordings: tuple[Path, ...]
    skipped: tuple[tuple[Path, str], ...]
    likely: tuple[Path, ...] = ()


class _Obstacle(str):
    """The reason for skipping a file that is probably a recording."""


def scan(
    inputs: StrPath | Iterable[StrPath],
    options: ReadOptions | None = None,
    frame_path: StrPath | Iterable[StrPath] | None = None,
) -> Scan:
    """Sort files, and all that folders hold at any depth, into recordings and the rest.

    A file that should be a recording is listed even if it is damaged, empty or absent, so that it
    gets a row with its reason. Files named by a frame description among the inputs, or by one
    at ``frame_path``, are not recordings.

    Parameters
    ----------
    inputs : path-like or iterable of them
        Files, folders and wildcards.
    options : ReadOptions, optional
        With a rate and a sample type, text and binary files that need them count as recordings.
    frame_path : path-like or iterable of them, optional
        Frame descriptions that lie elsewhere.

    Returns
    -------
    Scan
    """
    options = checked_options(options)
    given = [match for path in as_paths(inputs) for match in _expand(path)]
    skipped: dict[Path, str] = {}
    visited: set[str] = set()
    folders = {path for path in given if os.path.isdir(path)}  # noqa: PTH112 (never raises)
    found = [file for folder in sorted(folders) for file in _walk(folder, visited, skipped)]
    files = [path for path in given if path not in folders]

    descriptions = [path for path in found + files if path.suffix.lower() == ".toml"]
    belonging = {
        os.path.realpath(named): f"part of the frame in {description.name}"
        for description in descriptions + as_paths(frame_path or ())
        for named in named_files(description)
    }
    belonging |= _other_belongings(found + files)
    # `process trial/*` names the frame's own files and the logs too.
    from_wildcard = len(files) > 1 and any(path.suffix.lower() in _DOCUMENTS for path in files)
    named = set() if from_wildcard else set(files)
    recordings: dict[str, Path] = {}
    for path in sorted({*found, *files}):
        if path.suffix.lower() == ".sigmf-data":
            meta = opener.sibling(path, ".sigmf-meta")
            if meta.exists():
                recordings.setdefault(os.path.realpath(meta), meta)
                continue
        real = os.path.realpath(path)
        if path not in named and (reason := belonging.get(real) or _why_not(path, options)):
            skipped[path] = reason
        elif recordings.setdefault(real, path) != path:
            skipped[path] = f"the same file as {recordings[real]}"
    likely = tuple(sorted(path for path in skipped if isinstance(skipped[path], _Obstacle)))
    reasons = tuple((path, str(skipped[path])) for path in sorted(skipped))
    return Scan(tuple(sorted(recordings.values())), reasons, likely)


def _other_belongings(paths: list[Path]) -> dict[str, str]:
    """Files that look like recordings, but are our results or the samples of a SigMF pair."""
    reasons: dict[Path, str] = {}
    for path in paths:
        if path.name == "run.json":
            reasons |= {path.with_name(name): "a result of tankbench" for name in _RESULTS}
            reasons |= dict.fromkeys(path.parent.glob("descriptions/*"), "a result of tankbench")
        elif path.suffix.lower() == ".sigmf-meta":
            reasons[opener.files_behind(path)[0]] = f"read through {path.name}"
    return {os.path.realpath(path): reason for path, reason in reasons.items()}


def _expand(path: Path) -> list[Path]:
    """The paths that a wildcard matches, since Windows shells leave that to the program."""
    if os.path.lexists(path) or not set("*?") & set(str(path)):
        return [path]
    matches = Path(path.anchor).glob(str(path.relative_to(path.anchor)))
    return sorted(match for match in matches if not match.name.startswith(".")) or [path]


def _walk(folder: Path, visited: set[str], skipped: dict[Path, str]) -> Iterator[Path]:
    real = os.path.realpath(folder)
    if real in visited:
        return
    visited.add(real)
    try:
        with os.scandir(folder) as listing:
            entries = sorted(listing, key=lambda entry: entry.name)
    except OSError:
        yield folder  # opening it gives the reason
        return
    for entry in entries:
        path = folder / entry.name
        if entry.name.startswith((".", "~$")) or entry.name.lower() in _SYSTEM_FOLDERS:
            skipped[path] = "hidden"
        elif os.path.isdir(path):  # noqa: PTH112 (never raises)
            yield from _walk(path, visited, skipped)
        else:
            yield path


def _why_not(path: Path, options: ReadOptions) -> str | None:
    """Why a file that was not asked for by name is passed over; None for a recording."""
    suffix = path.suffix.lower()
    if suffix in opener.AUDIO_SUFFIXES | opener.ARRAY_SUFFIXES | opener.SIGMF_SUFFIXES:
        return None
    if suffix in _DOCUMENTS:
        return "not a recording"
    if suffix in _UNREADABLE:
        return _Obstacle(_UNREADABLE[suffix])
    try:
        if not path.is_file():
            return "not a file" if path.exists() and not path.is_dir() else None
        with path.open("rb") as file:
            head = file.read(1 << 16)
    except OSError as error:
        reason = _Obstacle(f"cannot be read ({error.strerror})")
        return None if suffix in opener.RAW_SUFFIXES else reason
    if head[:4] in (b"RIFF", b"RF64", b"fLaC") and head[8:12] not in (b"AVI ", b"WEBP"):
        return None
    if suffix in _OSCILLOSCOPES and not options.header_bytes and (foreign := foreign_format(head)):
        return _Obstacle(foreign)
    if head[:4] == b"\x89HDF" and suffix == ".nc":
        return None
    if suffix not in opener.RAW_SUFFIXES | opener.TEXT_SUFFIXES:
        return "not a recording"
    if suffix in opener.TEXT_SUFFIXES or (head and opener.is_text(head)):
        samples, has_rate = (True, True) if opener.is_octave(head) else survey_head(head)
        if not samples:
            return "not a recording"
        reason = _Obstacle("columns of numbers: give --sample-rate to read it")
        return None if has_rate or options.sample_rate_hz else reason
    if options.dtype or suffix not in (".bin", ".dat"):
        return None
    return _Obstacle("binary: give --dtype and --sample-rate to read it")
