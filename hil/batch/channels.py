"""Measured channels in a batch: their columns, and their files under channels/."""

import contextlib
import os
import re
import shutil
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tankbench.datasets.atomic import replacing

from .keys import digest_of
from .plan import Input
from .store import Store

FOLDER = "channels"
_OURS = re.compile(r".*-frame\d{4,}\.mat")
_FIGURES = ("rms_delay_spread_s", "doppler_spread_hz", "coherence_time_s", "coherence_bandwidth_hz")


def channel_columns(channel: Any) -> dict[str, Any]:
    """A `ChannelMeasurement` as the columns of frames.csv."""
    return {name: getattr(channel, name) for name in _FIGURES} | {
        "channel_fit_db": channel.fit_db,
        "channel_bounds": " ".join(f"{name}:{side}" for name, side in channel.bounds.items()),
        "channel_note": " ".join(channel.notes),
    }


def file_stems(inputs: Sequence[Input]) -> dict[str, str]:
    """For each source, a stem that any system can spell and that no other source has."""
    stems = {one.source: re.sub(r"[^\w-]+", "_", Path(one.source).stem)[:60] for one in inputs}
    counts = Counter(stem.casefold() for stem in stems.values())
    return {
        source: stem + f"-{digest_of(source)[:8]}" * (counts[stem.casefold()] > 1)
        for source, stem in stems.items()
    }


def file_name(stem: str, index: int) -> str:
    """A frame's file, from the results folder."""
    return f"{FOLDER}/{stem}-frame{index:04d}.mat"


def is_channel(path: Path) -> bool:
    """Whether ``path`` has the place and the name of a file that a run writes."""
    return path.parent.name == FOLDER and bool(_OURS.fullmatch(path.name))


def publish_channels(folder: Path, inputs: Sequence[Input], store: Store) -> None:
    """Make channels/ hold this run's files, and none from an earlier run."""
    stems, wanted = file_stems(inputs), set()
    for file in inputs:
        kept = (one for piece in file.pieces for one in store.channels(piece.key))
        for index, (columns, cached) in enumerate(kept):
            if "channel_fit_db" in columns:
                wanted.add(path := folder / file_name(stems[file.source], index))
                _place(cached, path)
    for path in (folder / FOLDER).glob("*.mat"):
        if is_channel(path) and path not in wanted:
            path.unlink()
    with contextlib.suppress(OSError):
        (folder / FOLDER).rmdir()  # only if it is empty


def _place(cached: Path, path: Path) -> None:
    """A second name for the cache's file, so that it takes no more room; or else a copy."""
    if path.exists() and path.samefile(cached):
        return
    path.parent.mkdir(exist_ok=True)
    with replacing(path) as temporary:
        try:
            os.link(cached, temporary)
        except OSError:
            shutil.copyfile(cached, temporary)
