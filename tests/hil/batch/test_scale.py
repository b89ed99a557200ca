"""Pieces, joined files, reruns, workers and clusters all give the same rows."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import textwrap

import h5py
import numpy as np
import pandas as pd
import psutil
import pytest
from support.signals import FOUR_PATHS, RATE, record, write_wav

from tankbench.datasets.capture import write_capture
from tankbench.datasets.formats import Recording
from tankbench.datasets.importing import import_recordings
from tankbench.hil.batch import process, run_batch
from tankbench.processing.demod import registry
from tankbench.processing.demod.methods import demodulate
from tankbench.processing.errors import ConfigError, InputError
from tankbench.processing.metrics import score
from tankbench.processing.settings import Combiner, Settings

TWO = Settings(["single", "psfft"])


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})


def long_recording(frame, seed=0):
    rng = np.random.default_rng(seed)
    starts_s = np.cumsum(frame.duration_s + rng.choice([0, 0.05, 0.177, 0.6], 14))
    return record(frame, starts_s, paths=FOUR_PATHS, doppler=3e-3, snr_db=12, seed=seed), starts_s


def archive(folder, frame, count):
    for number in range(count):
        write_wav(folder / f"{number}.wav", record(frame, [0.1, 0.6], snr_db=12, seed=number))
    return folder


def test_rows_do_not_depend_on_pieces_or_workers(tmp_path, frame):
    samples, starts_s = long_recording(frame)
    wav = write_wav(tmp_path / "rx.wav", samples[: -RATE // 4])
    whole = process(wav, frame, settings=TWO)
    assert whole["start_s"][::2].tolist() == pytest.approx(starts_s, abs=5e-4)
    assert whole["status"].tolist() == ["ok"] * 26 + ["truncated"] * 2
    for options in [{"piece_s": 0.13}, {"piece_s": starts_s[2]}, {"piece_s": 1.7, "workers": 2}]:
        pd.testing.assert_frame_equal(
            process(wav, frame, settings=TWO, **options), whole, check_exact=True
        )


def split(folder, samples, seconds):
    for second in seconds:
        write_wav(folder / f"buoy_20300131_2359{50 + second}.wav", samples[second * RATE :][:RATE])
    return folder


def test_frames_across_files_are_decoded_once_and_given_their_time(tmp_path, frame):
    starts_s = [0.85, 2.0, 2.99, 4.99999, 6.9]
    samples = record(frame, starts_s, trail_s=1)
    table = process(split(tmp_path, samples, range(8)), frame, settings=Settings(["single"]))
    found = table[table["status"] == "ok"]
    assert found["bit_errors"].tolist() == [0] * 5
    seconds = (
        pd.to_datetime(found["utc"]) - pd.Timestamp("2030-01-31T23:59:50Z")
    ).dt.total_seconds()
    assert seconds.tolist() == pytest.approx(starts_s, abs=2e-5)
    assert [name[-6:-4] for name in found["source"]] == ["50", "52", "52", "55", "56"]
    assert [name[-6:-4] for name in table["source"][table["status"] != "ok"]] == ["54"]


def test_a_frame_whose_echoes_straddle_a_joint_is_neither_lost_nor_doubled(tmp_path, frame):
    # Either of two equal paths may pass for the main one, and they arrive in different files.
    starts_s = np.arange(1, 40) - 1e-3
    samples = record(frame, starts_s, paths=[(0, 1), (1.5e-3, 1), (5e-3, -1)], snr_db=3, seed=3)
    for second in range(40):
        write_wav(tmp_path / f"b_20300131_2200{second:02}.wav", samples[second * RATE :][:RATE])
    out = tmp_path / "out"
    options = {"settings": Settings(["single"]), "symbols": True, "report": False, "workers": 1}
    for _ in range(2):
        table = process(tmp_path, frame, out, **options)
        since = pd.to_datetime(table["utc"]) - pd.Timestamp("2030-01-31T22:00Z")
        assert since[table["bits"].notna()].dt.total_seconds().tolist() == pytest.approx(
            starts_s, abs=6e-3
        )
    with h5py.File(out / "symbols.h5") as file:
        soft = {
            (group.attrs["source"], int(index)): group[index]["single/soft"][()]
            for group in file.values()
            for index in group
        }
    assert len(soft) == len(starts_s)
    for row in table[table["bits"].notna()].itertuples():
        assert score(soft[row.source, row.frame], frame).bit_errors == row.bit_errors


def test_files_are_not_joined_across_a_gap_or_when_told_not_to(tmp_path, frame):
    samples = record(frame, [0.85, 1.85], trail_s=1)
    gap = process(split(tmp_path / "gap", samples, [0, 2]), frame, settings=TWO)
    apart = process(split(tmp_path / "all", samples, [0, 1]), frame, settings=TWO, join=False)
    assert set(gap["status"]) == set(apart["status"]) == {"truncated"}


def test_a_rerun_redoes_only_what_a_change_touches(tmp_path, frame):
    folder, out = archive(tmp_path / "in", frame, 4), tmp_path / "out"

    def rerun(settings, **options):
        result = run_batch(folder, out, frame, settings=settings, report=False, **options)
        pd.testing.assert_frame_equal(result.table, process(folder, frame, settings=settings))
        return result.reused

    assert rerun(TWO) == 0
    assert rerun(TWO) == 1
    assert rerun(Settings(["psfft"], pfft=Combiner(step=0.5))) == 1
    assert rerun(Settings(["psfft"], psfft=Combiner(step=0.5))) == 0
    assert rerun(TWO) == 1
    # New samples under the old size and time of modification.
    old = (folder / "1.wav").stat()
    write_wav(folder / "1.wav", record(frame, [0.1, 0.6], snr_db=5))
    os.utime(folder / "1.wav", ns=(old.st_atime_ns, old.st_mtime_ns + (os.name == "nt") * 10**9))
    assert rerun(TWO) == 0.75
    journal = out / ".cache" / "journal.jsonl"
    journal.write_bytes(journal.read_bytes()[:-40])
    assert rerun(TWO) == 0.75
    assert rerun(TWO, symbols=True) == 0
    assert rerun(TWO, symbols=True) == 1
    assert rerun(Settings(["single", "psfft"], doppler="off")) == 0
    assert not (out / "symbols.h5").exists()


def test_results_inside_the_archive_are_not_taken_for_recordings(tmp_path, frame):
    archive(tmp_path, frame, 1)
    for _ in range(2):
        result = run_batch(tmp_path, tmp_path, frame, settings=TWO, symbols=True, report=False)
        assert result.table["status"].tolist() == ["ok"] * 4


def test_results_neither_hide_nor_replace_a_users_files(tmp_path, frame):
    write_capture(tmp_path / "run.h5", record(frame), RATE, frame=frame)
    notes = tmp_path / "summary.csv"
    notes.write_text("day,weather\n1,calm\n")
    with pytest.raises(ConfigError, match=r"summary\.csv is among the inputs"):
        process(tmp_path, out=tmp_path, settings=TWO)
    assert notes.read_text() == "day,weather\n1,calm\n"
    notes.unlink()
    for _ in range(2):
        table = process(tmp_path, out=tmp_path, settings=TWO, report=False)
        assert table["status"].tolist() == ["ok"] * 2
        shutil.rmtree(tmp_path / ".cache")


def test_new_samples_under_old_sigmf_metadata_are_noticed(tmp_path, frame):
    core = {"core:datatype": "rf32_le", "core:sample_rate": RATE, "core:dataset": "adc.bin"}
    meta = tmp_path / "rx.sigmf-meta"
    meta.write_text(json.dumps({"global": core}))
    for snr_db, status in [(30, "written"), (15, "failed")]:
        record(frame, snr_db=snr_db).astype("<f4").tofile(tmp_path / "adc.bin")
        os.utime(tmp_path / "adc.bin", (2e9 + snr_db, 2e9 + snr_db))
        table = process(meta, frame, tmp_path / "out", settings=TWO, report=False)
        assert table["snr_db"][0] == pytest.approx(snr_db, abs=1)
        assert [one.status for one in import_recordings([meta], tmp_path / "rx.h5")] == [status]


def test_symbols_from_before_a_passing_read_error_are_not_reused(tmp_path, frame, monkeypatch):
    def offline(self, start, stop):
        if start < 0.75 * RATE < stop:
            raise InputError("the share is offline.")
        return read(self, start, stop)

    folder, out, read = archive(tmp_path / "in", frame, 1), tmp_path / "out", Recording.read
    with monkeypatch.context() as patch:
        patch.setattr(Recording, "read", offline)
        table = process(folder, frame, out, settings=TWO, report=False, symbols=True)
    assert table["status"][::2].tolist() == ["ok", "damaged", "unreadable"]
    for symbols in (False, True):
        process(folder, frame, out, settings=TWO, report=False, symbols=symbols)
    with h5py.File(out / "symbols.h5") as file:
        assert list(file["0"]) == ["0", "1"]


def test_a_users_demodulator_runs_in_workers_and_its_faults_stay_its_own(tmp_path, frame):
    registry.register_demodulator("mine", lambda r: demodulate(r, "single"))
    registry.register_demodulator("broken", lambda r: np.zeros(3))
    settings = Settings(["single", "mine", "broken"])
    result = run_batch(archive(tmp_path, frame, 2), None, frame, settings=settings, workers=2)
    rows = dict(list(result.table.groupby("method")))
    assert rows["mine"]["mse_db"].tolist() == rows["single"]["mse_db"].tolist()
    assert set(rows["broken"]["status"]) == {"method_error"}
    assert "(4, 255)" in result.problems[0]


def test_a_demodulator_is_found_through_its_entry_point(tmp_path, frame, description):
    (tmp_path / "lab_rx.py").write_text(
        "import numpy\ndef ones(r): return numpy.ones(r.frame.sent.shape)\n"
    )
    info = tmp_path / "lab_rx-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: lab-rx\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[tankbench.demodulators]\nones = lab_rx:ones\n")
    archive(tmp_path / "in", frame, 1)
    command = "-m tankbench process in --frame frame.toml --methods ones --out out"
    subprocess.run(
        [sys.executable, *command.split()], cwd=tmp_path, check=True, capture_output=True
    )
    table = pd.read_csv(tmp_path / "out" / "frames.csv")
    assert table["ber"].tolist() == pytest.approx([0.5, 0.5], abs=0.05)
    assert ">ones<" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_file_that_kills_its_worker_is_a_row(tmp_path, frame):
    def fatal(reception):
        if reception.snr_db > 20:
            os._exit(1)
        return demodulate(reception, "single")

    registry.register_demodulator("fatal", fatal)
    write_wav(archive(tmp_path, frame, 2) / "0a.wav", record(frame))
    table = process(tmp_path, frame, settings=Settings(["fatal"]), workers=2)
    assert table["status"].tolist() == ["ok", "ok", "unreadable", "ok", "ok"]


def test_workers_do_not_outlive_a_run_that_is_killed(tmp_path, frame, description):
    archive(tmp_path / "in", frame, 2)
    script = textwrap.dedent("""
        import os, time, tankbench
        def stuck(reception):
            os.write(1, b"working\\n")
            time.sleep(600)
        tankbench.register_demodulator("stuck", stuck)
        tankbench.process("in", "frame.toml", settings=tankbench.Settings(["stuck"]), workers=2)
    """)
    run = subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, stdout=subprocess.PIPE)
    assert run.stdout.readline().strip() == b"working"
    workers = psutil.Process(run.pid).children(recursive=True)
    run.kill()
    try:
        run.communicate(timeout=60)  # the pipe closes when the last worker has gone
    except subprocess.TimeoutExpired:
        for worker in workers:
            worker.kill()
        raise
    assert len(workers) >= 2


def test_a_cluster_that_loses_a_worker_gives_the_same_rows(tmp_path, frame):
    distributed = pytest.importorskip("distributed", reason="the cluster extra is not installed")
    folder, victim = archive(tmp_path / "in", frame, 8), tmp_path / "victim"

    def killer(reception):
        """The first worker to reach a second frame dies there."""
        if reception.start_s > 0.5:
            with contextlib.suppress(FileExistsError):
                victim.touch(exist_ok=False)
                os.kill(os.getpid(), 9)
        return demodulate(reception, "single")

    registry.register_demodulator("killer", killer)
    settings = Settings(["psfft", "killer"])
    worker = textwrap.dedent("""
        import asyncio, sys, distributed
        async def serve():
            async with distributed.Worker(
                sys.argv[1], nthreads=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
            ) as worker:
                await worker.finished()
        asyncio.run(serve())
    """)
    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", scheduler_port=0
    ) as cluster:
        address = cluster.scheduler_address
        workers = [
            subprocess.Popen([sys.executable, "-c", worker, address], cwd=tmp_path)
            for _ in range(2)
        ]
        try:
            cluster.wait_for_workers(2, timeout=120)
            table = process(folder, frame, settings=settings, scheduler=address)
            assert sorted(one.poll() is None for one in workers) == [False, True]
        finally:
            for one in workers:
                one.kill()
                one.wait()
    pd.testing.assert_frame_equal(
        table, process(folder, frame, settings=settings), check_exact=True
    )


def test_a_worker_does_not_wait_for_pandas():
    script = "import sys, tankbench.hil.batch.work; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
