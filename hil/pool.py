"""Run tasks here, on this machine's cores, or on a Dask cluster. Results come as they finish."""

import contextlib
import gc
import itertools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait

from tankbench.processing.errors import ConfigError, InputError

from .batch.task import Done, Task

_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
# A worker takes about as long to start as this much signal takes to process.
_WORTH_A_WORKER_S = 30.0
_CRASHED = "it crashed the worker that read it; check it with 'tankbench info', and the memory."


def _run(task: Task) -> Done:
    from .batch.work import work

    return work(task)


def run_tasks(
    tasks: Sequence[Task], workers: int | None, scheduler: str | None
) -> Iterator[tuple[int, Done]]:
    """Each task's index and result, in any order."""
    if scheduler is not None:
        return _on_cluster(tasks, scheduler)
    signal_s = sum(task.seconds * task.piece.sequence.channels for task in tasks)
    if workers is None and signal_s > _WORTH_A_WORKER_S:
        from loky import cpu_count

        workers = cpu_count()  # heeds a container's quota and a batch job's affinity
    workers = min(workers or 1, len(tasks))
    return enumerate(map(_run, tasks)) if workers <= 1 else _on_cores(tasks, workers)


def _on_cores(tasks: Sequence[Task], workers: int) -> Iterator[tuple[int, Done]]:
    waiting = iter(range(len(tasks)))
    while suspects := (yield from _until_a_crash(tasks, waiting, workers)):
        # A dead worker takes the pool with it. Alone, only the guilty task fails again.
        for index in suspects:
            if (yield from _until_a_crash(tasks, iter([index]), 1)):
                yield index, Done(error=_CRASHED)


def _until_a_crash(
    tasks: Sequence[Task], waiting: Iterator[int], workers: int
) -> Generator[tuple[int, Done], None, list[int]]:
    """Yields results, and returns the tasks that were under way if a worker died."""
    # Unlike the standard pool, loky's needs no main guard in a user's script on Windows, and it
    # can send a demodulator that was defined in a notebook.
    from loky import ProcessPoolExecutor

    lifeline, our_end = multiprocessing.Pipe(duplex=False)
    pool = ProcessPoolExecutor(
        workers, env=_ONE_THREAD, initializer=_prepare_worker, initargs=(lifeline.recv_bytes,)
    )
    running: dict[Future[Done], int] = {}
    unsent: list[int] = []
    try:
        while True:
            unsent = list(itertools.islice(waiting, 2 * workers - len(running)))
            while unsent:
                running[pool.submit(_run, tasks[unsent[0]])] = unsent[0]
                del unsent[0]
            if not running:
                return []
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                done = future.result()
                yield running.pop(future), done
    except BrokenExecutor:
        return sorted([*running.values(), *unsent])
    finally:
        pool.shutdown(kill_workers=True)
        lifeline.close()
        our_end.close()


def _end_with_parent(listen: Callable[[], object]) -> None:
    """Nothing is ever sent, so ``listen`` ends only when the parent does, however it is killed."""
    with contextlib.suppress(EOFError, OSError):
        listen()
    os._exit(1)


def _prepare_worker(listen: Callable[[], object]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops its workers, and says why
    # An orphan would wait for ever to hand in its result.
    threading.Thread(target=_end_with_parent, args=(listen,), daemon=True).start()
    gc.set_threshold(100_000)  # as on the command line: libraries load faster


def _on_cluster(tasks: Sequence[Task], address: str) -> Iterator[tuple[int, Done]]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise ConfigError(
            "--scheduler needs the 'cluster' extra; install it with: pip install distributed"
        ) from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConfigError(
            f"--scheduler: no Dask scheduler answers at {address} ({error}). Start one, and give "
            "its address as tcp://HOST:PORT."
        ) from None
    with client:
        # If a worker dies, the scheduler gives its tasks to another.
        futures = {client.submit(_run, task, pure=False): i for i, task in enumerate(tasks)}
        for future in as_completed(futures, loop=client.loop):
            index = futures.pop(future)
            try:
                yield index, future.result()
            except KilledWorker:
                yield index, Done(error=_CRASHED)
            except Exception as error:
                raise InputError(
                    f"the cluster at {address} failed ({error!r}). Check that it is running and "
                    "that its workers have this tankbench; the same command carries on from here."
                ) from None
            future.release()
