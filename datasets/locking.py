"""One process at a time in a folder, and HDF5 files, also on drives that have no file locks.

Many network drives answer a request for a lock with ENOLCK. So beside the system's lock, the
holder keeps a small owner file, which names its computer and process and is touched regularly.
"""

import contextlib
import errno
import os
import secrets
import socket
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import filelock

from tankbench.processing.errors import ConfigError

if TYPE_CHECKING:
    import h5py

_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP}
# Long enough to outlast `is_locked`, which takes the lock for an instant.
_PATIENCE_S = 0.5
_TOUCH_EVERY_S = 10.0
# Another computer's process cannot be asked after. This allows for a stalled drive or a slow clock.
_DEAD_AFTER_S = 120.0
# An owner file is empty only between its creation and its one write.
_EMPTY_FOR_S = 5.0


class LockedError(ConfigError):
    """Another live process holds the lock."""


def open_hdf5(path: str | os.PathLike[str], mode: str = "r") -> "h5py.File":
    """``h5py.File`` without HDF5's own lock: we write only to temporary files of our own."""
    import h5py

    try:
        return h5py.File(path, mode, locking=False)
    except OSError as error:
        if mode != "r" or error.errno:
            raise
        # HDF5 insists on the same locking as any handle that this process has open already.
        return h5py.File(path, mode)


@contextlib.contextmanager
def exclusive(path: Path, refusal: str) -> Iterator[None]:
    """Hold the lock at ``path``, or raise ``LockedError`` with the message ``refusal``.

    The lock of a killed process is free at once on its own computer, and after two minutes on
    another that shares the drive.
    """
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(path, timeout=_PATIENCE_S))
            system_lock = True
        except filelock.Timeout:
            raise LockedError(refusal) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            system_lock = False
        try:
            stack.enter_context(_owning(_owner_file(path), system_lock, refusal))
        except OSError:
            if not system_lock:  # with it, a full disk need not stop the caller here
                raise
        yield


def is_locked(path: Path) -> bool:
    """Whether a live process holds the lock at ``path``. Nothing is written or created."""
    system_lock = False
    with contextlib.suppress(OSError), path.open("rb") as file:
        if not filelock.lock_descriptor(file.fileno(), blocking=False):
            return True
        filelock.unlock_descriptor(file.fileno())
        system_lock = True
    try:
        owner = _owner_file(path)
        return _is_alive(owner, owner.read_text("utf-8", "replace"), system_lock)
    except OSError:
        return False


def _owner_file(path: Path) -> Path:
    return path.with_name(f"{path.name}.owner")


def _is_alive(owner: Path, record: str, system_lock_was_free: bool) -> bool:
    age_s = time.time() - owner.stat().st_mtime
    fields = record.split("\n")
    if len(fields) != 4 or not fields[1].isdecimal():
        return age_s < _EMPTY_FOR_S
    host, process, kind, _ = fields
    if host == socket.gethostname():
        if kind == "system" and system_lock_was_free:
            return False
        if sys.platform != "win32":  # where signal 0 would be a Ctrl-C
            try:
                os.kill(int(process), 0)
            except (OSError, OverflowError) as error:
                return isinstance(error, PermissionError)
            return True
    return age_s < _DEAD_AFTER_S


def _create(path: Path, record: str) -> bool:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(record)
    except FileExistsError:
        return False
    return True


def _take(owner: Path, record: str, system_lock: bool) -> bool:
    if _create(owner, record):
        return True
    try:
        found = owner.read_text("utf-8", "replace")
        if _is_alive(owner, found, system_lock):
            return False
        # Of several who find the same dead owner, only one can create this name.
        claim = owner.with_name(f"{owner.name}.{owner.stat().st_mtime_ns}")
        if not _create(claim, record):
            return False
        try:
            if unchanged := owner.read_text("utf-8", "replace") == found:
                claim.replace(owner)
            return unchanged
        finally:
            claim.unlink(missing_ok=True)
    except FileNotFoundError:  # its owner has just left
        return _create(owner, record)


@contextlib.contextmanager
def _owning(owner: Path, system_lock: bool, refusal: str) -> Iterator[None]:
    kind = "system" if system_lock else "file"
    record = f"{socket.gethostname()}\n{os.getpid()}\n{kind}\n{secrets.token_hex(8)}"
    if not _take(owner, record, system_lock):
        raise LockedError(f"{refusal} If you are sure that none is running, delete {owner}.")
    done = threading.Event()

    def keep_fresh() -> None:
        while not done.wait(_TOUCH_EVERY_S):
            with contextlib.suppress(OSError):
                os.utime(owner)

    threading.Thread(target=keep_fresh, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        with contextlib.suppress(OSError):
            if owner.read_text("utf-8", "replace") == record:
                owner.unlink()
