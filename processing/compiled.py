"""The decorators for inner loops.

Compiling is what a newcomer waits for, and each NumPy function or array expression within a loop
is compiled by itself first. So a loop is compiled only if NumPy cannot do its work as fast, and
those that every run needs use scalars alone, and fill arrays that their callers made.
"""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

import numba
from filelock import FileLock
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

_OPTIONS: dict[str, Any] = {
    # Everything but the assumption of no NaN and no infinity, on which the loops' guards rely.
    "fastmath": {"nsz", "arcp", "contract", "afn", "reassoc"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_PATIENCE_S = 60.0  # longer than any loop takes to compile, even on a busy machine
_NOTICE = "Compiling inner loops for this machine. They are kept, so later runs will not wait."


class _ExpendableCache(FunctionCache):
    """A damaged cache is rebuilt, and one that cannot be written is done without.

    numba would raise in mid-frame, where the error would be blamed on the recording.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if loaded := super().load_overload(signature, context):
                return loaded
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
        _announce()
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            # numba writes its index first. If the process ended then, the index would vouch for
            # the machine code that an older source left under the same name.
            if not self._cache_file._load_index():
                for stale in Path(self.cache_path).glob(f"{self._impl.filename_base}.*.nbc"):
                    stale.unlink()
            super().save_overload(signature, data)


def _announce() -> None:
    """Say why the run is slow, unless this process or another has just been compiling."""
    with contextlib.suppress(OSError, RuntimeError):
        marker = Path(FunctionCache(_announce).cache_path, "last-compiled")
        if not marker.exists() or time.time() - marker.stat().st_mtime > _PATIENCE_S:
            logging.getLogger("tankbench.compiled").warning(_NOTICE)
        marker.touch()


@contextlib.contextmanager
def _turn_to_compile(lock: Path) -> Iterator[None]:
    """Workers wait for the one that compiles a loop, and then load it from the cache."""
    # numba's own lock comes first, or two threads could each hold what the other needs.
    with global_compiler_lock, contextlib.ExitStack() as held:
        with contextlib.suppress(OSError, NotImplementedError):
            held.enter_context(FileLock(lock, _PATIENCE_S))
        yield


def _loop(function: Callable[..., Any], **options: Any) -> Any:
    loop: Any = numba.njit(nogil=True, **_OPTIONS, **options)(function)
    if loop is function:  # NUMBA_DISABLE_JIT is set
        return loop
    with contextlib.suppress(RuntimeError):  # no writable cache folder: compile in each process
        loop._cache = _ExpendableCache(function)
        lock = Path(loop._cache.cache_path, f"{function.__module__}.{function.__name__}.lock")
        loop.compile = _turn_to_compile(lock)(loop.compile)
    return loop


def compiled[Loop: Callable[..., Any]](function: Loop) -> Loop:
    """Compile on first use, and keep the result beside the source or in the user's cache."""
    return cast(Loop, _loop(function))


def compiled_in_place[Loop: Callable[..., Any]](function: Loop) -> Loop:
    """As `compiled`, for a loop that makes no array. Its slices then need no reference counts."""
    return cast(Loop, _loop(function, _nrt=False))


def awaits_compiling(loop: Any) -> bool:
    """Whether a loop has a cache that other processes could fill, and that is still empty."""
    with contextlib.suppress(Exception):  # It may have no cache, or a damaged one.
        return not loop._cache._cache_file._load_index()
    return False


def within_loops[Step: Callable[..., Any]](function: Step) -> Step:
    """Let compiled loops call a function that makes no array. To Python it stays as it is."""
    return register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function)
