"""symbols.h5: the soft symbols, bits and log-likelihood ratios of every decoded frame."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from tankbench.datasets.atomic import replacing
from tankbench.datasets.locking import open_hdf5

from .plan import Input
from .store import Store


def write_symbols(
    path: Path, inputs: Iterable[Input], store: Store, methods: Sequence[str]
) -> None:
    """A group ``/<input>/<frame>/<method>`` for each; inputs are numbered as in run.json."""
    with replacing(path) as temporary, open_hdf5(temporary, "w") as file:
        file.attrs["format_version"] = 1
        for number, one in enumerate(inputs):
            group = file.create_group(str(number))
            group.attrs["source"] = one.source
            first, names = 0, list(one.descriptions)
            for piece in one.pieces:
                frames = store.entry(piece.key)["frames"]
                for method in methods:
                    for index, name, array in store.symbols(piece.key, method):
                        # A slash in a user's "folder/file.py:function" would begin another group.
                        group[f"{first + index}/{method.replace('/', '|')}/{name}"] = array
                for index, columns in enumerate(frames, first):
                    if str(index) in group:
                        group[str(index)].attrs["description"] = names[columns["description"]]
                        group[str(index)].attrs["status"] = str(columns["status"])
                first += len(frames)
