"""Loops are compiled once, with a notice, and their cache is never needed."""

import importlib.util
import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

from tankbench import Frame
from tankbench.processing import ahead
from tankbench.processing.compiled import awaits_compiling, compiled_in_place
from tankbench.processing.dsp.vectors import inner, set_sum

LOOP = "from tankbench.processing.compiled import compiled\n@compiled\ndef twice(x): return 2 * x\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports the loop anew, as another process would."""
    (tmp_path / "loop.py").write_text(LOOP)

    def anew():
        spec = importlib.util.spec_from_file_location("loop", tmp_path / "loop.py")
        monkeypatch.setitem(sys.modules, "loop", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.twice

    return anew


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_rebuilt(load, tmp_path, suffix):
    assert load()(2) == 4
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:40])
    assert load()(3) == 6
    assert ((loop := load())(4), sum(loop.stats.cache_hits.values())) == (8, 1)


def test_a_cache_that_cannot_be_written_is_done_without(load, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    loop = load()
    monkeypatch.setattr(os, "replace", full)
    assert loop(2) == 4


def test_processes_that_start_together_compile_once_and_say_so_once(load, tmp_path):
    script = "from loop import twice; twice(2); print(sum(twice.stats.cache_misses.values()))"
    line = [sys.executable, "-c", script]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    started = [subprocess.Popen(line, cwd=tmp_path, env=environment, **pipes) for _ in range(2)]
    misses, messages = zip(*(process.communicate(timeout=120) for process in started), strict=True)
    assert sorted(map(int, misses)) == [0, 1]
    assert "".join(messages).count("Compiling") == 1


def test_a_save_that_is_cut_short_cannot_revive_an_older_sources_code(load, tmp_path, monkeypatch):
    def killed(*_):
        raise OSError("as if the process had ended between the index and the code")

    assert load()(2) == 4
    (tmp_path / "loop.py").write_text(LOOP.replace("2 * x", "200 * x"))
    with monkeypatch.context() as patched:
        patched.setattr(IndexDataCacheFile, "_save_data", killed)
        assert load()(2) == 400
    assert load()(2) == 400


def test_a_loop_awaits_compiling_only_until_it_is_in_the_cache(load):
    loop = load()
    assert awaits_compiling(loop)
    loop(2)
    assert not awaits_compiling(load())


@pytest.mark.parametrize("scheme", ["frequency-differential", "time-differential", "coherent"])
def test_the_frame_that_is_demodulated_ahead_decodes(scheme):
    for outcome in ahead._demodulate_sample(scheme, "single", "psfft", "auto"):
        assert outcome.error is None and outcome.figures["ber"] < 0.02


def test_the_second_process_ends_with_the_work(monkeypatch):
    started, start = [], subprocess.Popen

    def watched(*arguments, **options):
        started.append(start(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(ahead, "awaits_compiling", lambda _: True)
    monkeypatch.setattr(os, "process_cpu_count", lambda: 2)
    monkeypatch.setattr(subprocess, "Popen", watched)
    with ahead.compiling_ahead(Frame(seed=1), ["mine:demodulate", "psfft"]):
        (process,) = started
        assert process.poll() is None and "mine:demodulate" not in process.args
    assert process.poll() is not None


@compiled_in_place
def mixed(out, left, right):
    set_sum(out, 2 - 1j, left, 0.5j, right)
    return inner(left, right)


@pytest.mark.parametrize("size", [0, 4, 12, 144])
def test_sums_in_vector_instructions_equal_numpys(size):
    rows = np.random.default_rng(size).standard_normal((3, 2 * size), np.float32).view("F")
    out, left, right = rows
    assert mixed(out, left, right) == pytest.approx(np.vdot(left, right), abs=1e-4)
    np.testing.assert_allclose(out, (2 - 1j) * left + 0.5j * right, atol=1e-5)
