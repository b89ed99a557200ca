"""The files that a batch writes for single frames, under channels/ and payloads/."""

import contextlib
import os
import re
import shutil
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from tankbench.datasets.atomic import replacing

from .keys import digest_of
from .plan import Input
from .store import Store

_OURS = re.compile(r"channels/.*-frame\d{4,}\.mat|payloads/.*-frame\d{4,}-.+\.bin")


def file_stems(inputs: Sequence[Input]) -> dict[str, str]:
    """For each source, a stem that any system can spell and that no other source has."""
    stems = {one.source: re.sub(r"[^\w-]+", "_", Path(one.source).stem)[:60] for one in inputs}
    counts = Counter(stem.casefold() for stem in stems.values())
    return {
        source: stem + f"-{digest_of(source)[:8]}" * (counts[stem.casefold()] > 1)
        for source, stem in stems.items()
    }


def channel_name(stem: str, index: int) -> str:
    """The file of one frame's channel, relative to the results folder."""
    return f"channels/{stem}-frame{index:04d}.mat"


def payload_name(stem: str, index: int, method: str) -> str:
    """The file of the bytes that a method decoded of one frame, relative to the results folder."""
    plain = re.sub(r"[^a-z0-9_]+", "_", method)[-40:]
    plain += f"-{digest_of(method)[:8]}" * (plain != method)
    return f"payloads/{stem}-frame{index:04d}-{plain}.bin"


def is_frame_file(path: Path) -> bool:
    """Whether ``path`` has the place and the name of a file that a run writes."""
    return bool(_OURS.fullmatch(f"{path.parent.name}/{path.name}"))


def write_frame_files(
    folder: Path, inputs: Sequence[Input], store: Store, methods: Sequence[str]
) -> None:
    """Make channels/ and payloads/ hold this run's files, and none from an earlier run."""
    stems, wanted = file_stems(inputs), set()
    for file in inputs:
        channels = (one for piece in file.pieces for one in store.channels(piece.key))
        for index, (columns, cached) in enumerate(channels):
            if "channel_fit_db" in columns:
                wanted.add(path := folder / channel_name(stems[file.source], index))
                _link(cached, path)
        for method in methods if store.keeps.payloads else ():
            for index, _, array in store.arrays(file.pieces, method, "payload"):
                wanted.add(path := folder / payload_name(stems[file.source], index, method))
                path.parent.mkdir(exist_ok=True)
                with replacing(path) as temporary:
                    temporary.write_bytes(array.tobytes())
    for subfolder in (folder / "channels", folder / "payloads"):
        for path in filter(is_frame_file, set(subfolder.glob("*")) - wanted):
            path.unlink()
        with contextlib.suppress(OSError):
            subfolder.rmdir()  # only if it is empty


def _link(cached: Path, path: Path) -> None:
    """Give the cache's file a second name, which takes no more room; failing that, copy it."""
    if path.exists() and path.samefile(cached):
        return
    path.parent.mkdir(exist_ok=True)
    with replacing(path) as temporary:
        try:
            os.link(cached, temporary)
        except OSError:
            shutil.copyfile(cached, temporary)
