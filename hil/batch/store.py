"""What earlier runs into the same folder have done, so that a rerun does only what is new."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tankbench.datasets.atomic import replacing
from tankbench.processing.settings import BUILT_IN_METHODS, Settings

from ..journal import Journal
from ..results.tables.columns import Status
from .keys import method_key
from .plan import Piece
from .task import Kept, PieceResult

FOLDER = ".cache"
_KINDS = ("-symbols", "-payloads", "-symbols-payloads")


class Store:
    """Results by piece and method; kept in ``folder`` too, unless that is None."""

    def __init__(self, folder: Path | None, settings: Settings, keeps: Kept) -> None:
        self._folder, self.keeps = folder, keeps
        self._arrays = "-symbols" * keeps.symbols + "-payloads" * keeps.payloads
        # Channels are filed like one more method's scores. Their key includes the settings of
        # auto, because auto decides any unknown symbols before the channel is measured.
        self._channel_key = f"channel{method_key('auto', settings)}" if keeps.channels else None
        self._keys = {method: method_key(method, settings) for method in settings.methods}
        self._entries: dict[str, dict[str, Any]] = {}
        self._hidden: dict[str, set[int]] = {}
        if folder:
            folder.mkdir(exist_ok=True)
        self._journal = Journal(folder and folder / "journal.jsonl", independent=True)
        self._journal.replay(self._merge)

    def _merge(self, entry: dict[str, Any]) -> None:
        earlier = self._entries.get(entry["key"], {})
        scores = earlier.get("scores", {}) if earlier.get("complete") and entry["complete"] else {}
        self._entries[entry["key"]] = entry | {"scores": scores | entry["scores"]}

    def to_do(self, key: str) -> tuple[str, ...]:
        """The methods that a piece still needs."""
        entry = self._entries.get(key)
        if entry is None or not entry["complete"]:
            return tuple(self._keys)
        if not entry["frames"]:
            return ()
        # A user's demodulator always runs: it, or anything that it reads, may have been edited.
        return tuple(
            method
            for method, name in self._keys.items()
            if method not in BUILT_IN_METHODS
            or name not in entry["scores"]
            or any(own.get("status") == Status.METHOD_ERROR for own in entry["scores"][name])
            or (self._arrays and not self._symbol_path(key, method).exists())
        )

    def lacks_channels(self, key: str) -> bool:
        """Whether a piece's channels are wanted, and have yet to be measured."""
        entry = self._entries.get(key)
        if self._channel_key is None or entry is None or not entry["complete"]:
            return self._channel_key is not None
        if self._channel_key not in entry["scores"]:
            return bool(entry["frames"])
        return any(
            "channel_fit_db" in own and not path.exists() for own, path in self.channels(key)
        )

    def channels(self, key: str) -> list[tuple[dict[str, Any], Path]]:
        """For each of a piece's frames, its channel's columns and where its file is kept."""
        entry = self._entries[key]
        columns = entry["scores"].get(self._channel_key) or [{}] * len(entry["frames"])
        return self._shown(
            key, [(own, self._channel_path(key, n)) for n, own in enumerate(columns)]
        )

    def _channel_path(self, key: str, number: int) -> Path:
        return Path(self._folder or "", f"{key}-{self._channel_key}-{number}.mat")

    def add(self, key: str, result: PieceResult, source: str = "") -> None:
        """File a piece's results. One that met a read error is tried again by the next run."""
        complete = result.error is None and all(
            row["status"] != Status.DAMAGED for row in result.frames
        )
        scores = {self._keys[method]: rows for method, rows in result.scores.items()}
        if self._channel_key and result.channels is not None:
            scores[self._channel_key] = [columns for columns, _ in result.channels]
        entry: dict[str, Any] = {"key": key, "complete": complete, "scores": scores}
        entry |= {"frames": result.frames, "survey": result.survey, "error": result.error}
        self._merge(entry)
        if self._folder is None:
            return
        for method, kinds in itertools.product(result.scores, _KINDS):
            # Symbols from an attempt that met a read error do not go with these scores.
            self._symbol_path(key, method, kinds).unlink(missing_ok=True)
        for method, arrays in result.symbols.items():
            with (
                replacing(self._symbol_path(key, method)) as temporary,
                temporary.open("wb") as file,
            ):
                np.savez(file, **arrays)  # type: ignore[arg-type]
        for number, (_, channel) in enumerate(result.channels or ()):
            if channel:
                from tankbench.datasets.channels.replay.uwa_file import write_channel

                about = f"The frame at {result.frames[number]['start_s']:.3f} s of {source}"
                write_channel(self._channel_path(key, number), channel, about)
        self._journal.append(entry)

    def hide(self, key: str, number: int) -> None:
        """Leave a piece's frame out of this run's results. The cache keeps it."""
        self._hidden.setdefault(key, set()).add(number)

    def _shown(self, key: str, values: list[Any]) -> list[Any]:
        hidden = self._hidden.get(key, ())
        return [value for number, value in enumerate(values) if number not in hidden]

    def entry(self, key: str) -> dict[str, Any]:
        """A piece's ``frames``, ``survey`` and ``error``."""
        entry = self._entries[key]
        return entry | {"frames": self._shown(key, entry["frames"])}

    def scores(self, key: str, method: str) -> list[dict[str, Any]]:
        """A method's scores for each of a piece's frames."""
        entry = self._entries[key]
        # A file can turn unreadable between one method's run and another's.
        lost = [{"status": Status.DAMAGED}] * len(entry["frames"])
        return self._shown(key, entry["scores"].get(self._keys[method], lost))

    def arrays(
        self, pieces: Iterable[Piece], method: str, *names: str
    ) -> Iterator[tuple[int, str, NDArray[Any]]]:
        """A method's arrays of these ``names`` for an input, each with its frame's index there."""
        counter = itertools.count()
        for key in (piece.key for piece in pieces):
            numbers = self._shown(key, list(range(len(self._entries[key]["frames"]))))
            indices = {str(number): next(counter) for number in numbers}
            if any("bits" in scores for scores in self.scores(key, method)):
                with np.load(self._symbol_path(key, method)) as arrays:
                    for label in arrays:
                        number, _, name = label.partition(".")
                        if number in indices and name in names:
                            yield indices[number], name, arrays[label]

    def _symbol_path(self, key: str, method: str, kinds: str = "") -> Path:
        assert self._folder is not None
        return self._folder / f"{key}-{self._keys[method]}{kinds or self._arrays}.npz"

    def keep_only(self, keys: Iterable[str]) -> None:
        """Forget the pieces that the current inputs and settings no longer give."""
        wanted = set(keys)
        if self._entries.keys() - wanted:
            self._journal.rewrite(self._entries[key] for key in sorted(wanted))
        for path in self._folder.iterdir() if self._folder else ():
            if (
                path.suffix in (".npy", ".npz", ".mat")
                and path.name.partition("-")[0] not in wanted
            ):
                path.unlink()
