"""Hand the pieces that are not yet done to workers, and file what comes back."""

import dataclasses
import importlib
from collections.abc import Mapping

from tankbench.processing.demod.registry import Demodulator
from tankbench.processing.settings import Settings

from ..log import Log
from ..pool import Pool
from ..text import counted
from .file_boundaries import settle_boundaries
from .plan import Input
from .store import Store
from .task import PieceResult, Task

# A worker takes about as long to start as this much signal takes to process.
_WORTH_A_WORKER_S = 30.0
_CRASHED = "it crashed the worker that read it; check it with 'tankbench info', and the memory."


def complete(
    files: list[Input],
    store: Store,
    settings: Settings,
    plugins: Mapping[str, Demodulator],
    where: tuple[int | None, str | None],
    log: Log,
) -> float:
    """Fill ``store`` for ``files``, and return the share of the work that was done before.

    ``where`` is the count of workers and the address of a Dask scheduler.
    """
    pieces, tasks = [piece for file in files for piece in file.pieces], []
    for piece in pieces:
        methods, measure = store.to_do(piece.key), store.lacks_channels(piece.key)
        if methods or measure:
            to_run = dataclasses.replace(settings, methods=methods or settings.methods[:1])
            tasks.append(Task(piece, to_run, store.keeps._replace(channels=measure), plugins))
    log.write(f"Processing {counted(len(files), 'input')}.")
    if tasks:
        _run_tasks(tasks, store, *where, log)
    store.keep_only(piece.key for piece in pieces)
    settle_boundaries(files, store)
    return 1 - len(tasks) / len(pieces) if pieces else 0.0


def _run_tasks(
    tasks: list[Task], store: Store, workers: int | None, scheduler: str | None, log: Log
) -> None:
    from tankbench.processing.ahead import compiling_ahead

    from .work import work

    signal_s = sum(task.seconds * task.piece.sequence.channels for task in tasks)
    total_s = left_s = sum(task.seconds for task in tasks)
    cores = Pool(workers or (None if signal_s > _WORTH_A_WORKER_S else 1)).workers
    logged: set[str] = set()
    local_methods = () if scheduler else tasks[0].settings.methods
    ahead = compiling_ahead(tasks[0].piece.frames[0], local_methods)
    with ahead, Pool(min(cores, len(tasks)), scheduler) as pool:
        results = pool.run(work, tasks, lambda _: PieceResult(error=_CRASHED))
        for count, (task, done) in enumerate(results, 1):
            store.add(task.piece.key, done, task.piece.part.path.name)
            for text in done.tracebacks.keys() - logged:
                log.write(f"{task.piece.part.path}: {done.tracebacks[text]}", text)
                logged.add(text)
            left_s = left_s - task.seconds if count < len(tasks) else 0.0
            log.progress(total_s - left_s, total_s)
            importlib.import_module("pandas")  # while the workers are busy, rather than after
