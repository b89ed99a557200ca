"""The exclusive lock, on drives with and without file locks."""

import errno
import os
import socket
import subprocess
import sys
import time

import h5py
import pytest

from tankbench.datasets import locking
from tankbench.datasets.locking import LockedError, exclusive, is_locked, open_hdf5


@pytest.fixture(params=["with locks", "ENOLCK"])
def path(request, tmp_path, monkeypatch):
    monkeypatch.setattr(locking, "_PATIENCE_S", 0)
    if request.param == "ENOLCK":

        def refuse(*_):
            raise OSError(errno.ENOLCK, "No locks available")

        monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    return tmp_path / "lock"


def leave_owner(path, host, process, age_s=0):
    owner = path.with_name("lock.owner")
    owner.write_text(f"{host}\n{process}\nfile\ntoken", encoding="utf-8")
    os.utime(owner, (time.time() - age_s,) * 2)


def test_a_second_holder_is_refused_until_the_first_leaves(path):
    assert not is_locked(path) and not list(path.parent.iterdir())
    with exclusive(path, "first"):
        assert is_locked(path)
        with pytest.raises(LockedError, match="in use"), exclusive(path, "in use"):
            pass
        assert is_locked(path)
    assert not is_locked(path)
    with exclusive(path, "again"):
        assert is_locked(path)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows always has file locks")
def test_the_lock_of_a_dead_process_is_taken_over(path):
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as process:
        process.wait()
    leave_owner(path, socket.gethostname(), process.pid)
    assert not is_locked(path)
    with exclusive(path, "in use"):
        assert is_locked(path)
    assert not list(path.parent.glob("lock.*"))


def test_another_computer_counts_as_alive_until_it_falls_silent(path):
    leave_owner(path, "elsewhere", 1, age_s=30)
    with pytest.raises(LockedError, match=r"delete .*lock\.owner"), exclusive(path, "in use"):
        pass
    leave_owner(path, "elsewhere", 1, age_s=300)
    with exclusive(path, "in use"):
        assert is_locked(path)


def test_hdf5_opens_beside_a_handle_that_locks(tmp_path):
    with open_hdf5(tmp_path / "a.h5", "w") as file:
        file["x"] = 3
    with h5py.File(tmp_path / "a.h5"), open_hdf5(tmp_path / "a.h5") as file:
        assert file["x"][()] == 3
