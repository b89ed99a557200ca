"""symbols.h5: the soft symbols and bits of every decoded frame."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import h5py

from tankbench.datasets.atomic import replacing
from tankbench.processing.waveform.symbols import decide, to_bits

from .plan import Input
from .store import Store


def write_symbols(
    path: Path, inputs: Iterable[Input], store: Store, methods: Sequence[str]
) -> None:
    """A group ``/<input>/<frame>/<method>`` for each; inputs are numbered as in run.json."""
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs["format_version"] = 1
        for number, one in enumerate(inputs):
            group = file.create_group(str(number))
            group.attrs["source"] = one.source
            first = 0
            for piece in one.pieces:
                order = piece.frame.psk_order
                for method in methods:
                    scores = store.scores(piece.key, method)
                    decoded = [first + i for i, score in enumerate(scores) if "bits" in score]
                    if not decoded:
                        continue
                    arrays = store.soft(piece.key, method)
                    for index, soft in zip(decoded, arrays, strict=True):
                        group[f"{index}/{method}/soft"] = soft
                        group[f"{index}/{method}/bits"] = to_bits(decide(soft, order), order)
                first += len(store.entry(piece.key)["frames"])
