"""Archives as they come: several frames, wrong descriptions, copies, gaps and campaigns."""

import dataclasses
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from support.signals import RATE, record, short_frame, write_description, write_wav

import tankbench
from tankbench import ConfigError, Frame, Settings, process, read_table, run_batch, write_capture
from tankbench.hil.batch.examine import examine_stored
from tankbench.hil.cli.main import main
from tankbench.processing.demod import registry
from tankbench.processing.demod.methods import demodulate
from tankbench.processing.demod.result import Demodulation
from tankbench.processing.metrics import score_llrs

SINGLE = Settings(["single"])
QUICK = ["--methods", "single", "--no-report"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registered", {})


def recorded(name="out"):
    return json.loads(Path(name, "run.json").read_text(encoding="utf-8"))


def test_each_frame_gets_the_description_that_fits(tmp_path, capsys):
    frames = {f"k{k}": short_frame(carriers=k) for k in (256, 512, 128)}
    (tmp_path / "frames").mkdir()
    for name, frame in frames.items():
        write_description(tmp_path / "frames" / f"{name}.toml", frame)
    order = ["k512", "k256", "k512"]
    samples = np.concatenate([record(frames[name], seed=i) for i, name in enumerate(order)])
    write_wav(tmp_path / "rx.wav", samples)
    flags = ["--frame", "frames/k256.toml", "--frame", "frames/k512.toml", "--symbols"]
    assert main(["process", "rx.wav", *flags, "--out", "out", *QUICK]) == 0
    table = read_table("out/frames.csv")
    assert table[["description", "status", "bit_errors"]].values.tolist() == [
        [name, "ok", 0] for name in order
    ]
    assert read_table("out/summary.csv")["decoded"].tolist() == [2, 1]
    with h5py.File("out/symbols.h5") as file:
        assert [file[f"0/{i}"].attrs["description"] for i in range(3)] == order
        assert file["0/1/single/soft"].shape == (4, 255)
    result = run_batch("rx.wav", None, "frames", settings=SINGLE)
    assert result.table["description"].tolist() == order
    assert result.warnings == ("No frame was found to fit k128.",)
    undescribed = process("rx.wav", ["frames/k256.toml", "frames/k128.toml"], settings=SINGLE)
    assert undescribed["status"].tolist() == ["mismatch", "ok", "mismatch"]
    assert undescribed["note"][0].startswith("No description fits this frame")
    unnamed = process("rx.wav", list(frames.values()), settings=SINGLE)
    assert unnamed["description"][0] == "frame (carriers = 512)"
    with pytest.raises(ConfigError, match=r"no \.toml file"):
        process("rx.wav", "out/.cache")


def test_a_wrong_description_is_a_mismatch_for_every_method_and_fails_the_run(tmp_path, capsys):
    frame = short_frame(carriers=512)
    write_wav(tmp_path / "rx.wav", record(frame, snr_db=22))
    write_description(tmp_path / "gap.toml", dataclasses.replace(frame, gap_s=0.0301))
    flags = ["--frame", "gap.toml", "--methods", "single,psfft", "--max-ber", "0.5"]
    assert main(["process", "rx.wav", *flags, "--out", "out"]) == 1
    table, summary = read_table("out/frames.csv"), read_table("out/summary.csv")
    assert set(table["status"]) == {"mismatch"} and (table["bits"] > 0).all()
    assert table["note"].str.contains("gap_s").all()
    assert summary[["decoded", "mismatched", "bits"]].values.tolist() == [[0, 1, 0]] * 2
    assert not read_table("out/limits.csv")["passed"].any()
    assert "does not fit the signal" in capsys.readouterr().out
    assert "does not fit the signal" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "kind",
    [
        {"scheme": "coherent", "constellation": "16qam", "pilot_spacing": 4, "null_edges": 8},
        {"scheme": "time-differential", "constellation": "qpsk", "training_blocks": 1},
    ],
)
def test_any_frame_gives_rows_and_symbols_and_says_why_a_method_does_not_apply(tmp_path, kind):
    frame = Frame(carriers=256, blocks=4, guard_s=0.004, seed=1, **kind)
    registry.register_demodulator("old", lambda reception: np.ones((4, 255)))
    wav = write_wav(tmp_path / "rx.wav", record(frame))
    options = {"settings": Settings(["single", "old"]), "symbols": True, "report": False}
    for _ in range(2):
        result = run_batch(wav, "out", frame, limits=tankbench.Limits(max_ber=0.01), **options)
        assert not result.failed
    good, excused = result.table.to_dict("records")
    assert (good["bits"], good["bit_errors"]) == (frame.data_bits, 0)
    assert good["achievable_rate_bps"] == pytest.approx(
        frame.data_bits / frame.duration_s, rel=0.01
    )
    assert excused["status"] == "not_applicable" and "scheme" in excused["note"]
    with h5py.File("out/symbols.h5") as file:
        assert list(file["0/0"]) == ["single"]
        bits, llr = (file[f"0/0/single/{name}"][()][frame.data_mask] for name in ("bits", "llr"))
    np.testing.assert_array_equal(bits, frame.alphabet.to_bits(frame.sent[frame.data_mask]))
    np.testing.assert_array_equal(llr < 0, bits)


def test_levels_are_in_the_files_own_units(tmp_path, frame):
    samples = record(frame, snr_db=20)
    start, stop = (round((0.1 + time_s) * RATE) for time_s in frame.payload_span_s)
    level_db = 10 * np.log10(np.mean(record(frame, snr_db=99)[start:stop] ** 2))
    write_capture("shot.h5", samples, RATE, frame=frame)
    (row,) = process("shot.h5", settings=SINGLE).to_dict("records")
    assert (row["level_db"], row["noise_db"]) == pytest.approx((level_db, level_db - 20), abs=0.6)


def test_a_copy_of_a_capture_counts_once_and_of_a_recording_is_pointed_out(tmp_path, frame):
    for seed, name in enumerate(["a.h5", "b.h5"]):
        write_capture(name, record(frame, seed=seed), RATE, frame=frame)
    shutil.copy("a.h5", "c.h5")
    result = run_batch([".", "a.h5", tmp_path / "b.h5"], None, settings=SINGLE)
    assert len(result.table) == 2
    assert [line for line in result.warnings if "c.h5: skipped, a copy of" in line]
    for name in ("a.wav", "b.flac"):
        write_wav(tmp_path / "audio" / name, np.round(record(frame) * 8192) / 8192)
    (warning,) = run_batch("audio", None, frame, settings=SINGLE).warnings
    assert "counted twice" in warning


def test_captures_of_different_frames_are_kept_apart_but_not_those_of_other_symbols():
    frames = [short_frame(), short_frame(seed=2), short_frame(psk_order=2)]
    for seed, frame in enumerate(frames):
        write_capture(f"{seed}.h5", record(frame, seed=seed), RATE, frame=frame)
    summary = run_batch(".", None, settings=SINGLE).summary
    assert summary[["description", "frames"]].values.tolist() == [
        ["capture (psk_order = 4)", 2],
        ["capture (psk_order = 2)", 1],
    ]


CAMPAIGN = """
[campaign]
notes = "Calm water."
[frame]
carriers = 256
blocks = 2
pilots = 60
seed = 1
[channel]
snr_db = {snr_db}
[processing]
methods = ["psfft"]
doppler = "off"
[limits]
max_mse_db = -90
"""


def test_a_campaigns_settings_apply_only_when_asked_and_unlike_ones_are_not_pooled(
    tmp_path, capsys
):
    for name, snr_db in [("monday", 30), ("friday", 24)]:
        (tmp_path / f"{name}.toml").write_text(CAMPAIGN.format(snr_db=snr_db))
        tankbench.simulate(f"{name}.toml", name)
    for flags, owner in [
        ([], "the captures' campaign"),
        (["--frame", "monday.toml"], "the captures' campaign and monday.toml"),
    ]:
        assert main(["process", "monday", "--out", "out", *flags, *QUICK]) == 0
        assert f"Ignored [processing] and [limits] of {owner}" in capsys.readouterr().err
    applied = ["process", "monday", "--campaign", "monday.toml", "--out", "out", "--no-report"]
    assert main(applied) == 1
    assert "note:" not in capsys.readouterr().err
    assert read_table("out/frames.csv")[["method", "doppler"]].values.tolist() == [["psfft", 0]]
    assert recorded()["notes"] == ["Calm water."]
    assert main([*applied, "--max-mse-db", "0", "--methods", "single"]) == 0
    assert recorded()["settings"]["doppler"] == "off"

    write_wav(tmp_path / "rx.wav", record(tankbench.load_frame("monday.toml")))
    assert main(["process", "rx.wav", *applied[2:], "--max-mse-db", "0"]) == 0

    result = run_batch(["monday", "friday"], "both", settings=SINGLE, report=False)
    assert result.summary["point.campaign"].tolist() == ["friday", "monday"]
    assert "differ in channel.snr_db (24 and 30)" in result.text

    assert "leave out" not in capsys.readouterr().err
    next(Path("friday/captures").iterdir()).unlink()
    assert main(["process", "monday", "friday", "--out", "out", *QUICK]) == 0
    assert "leave out 1 shot with no capture, such as friday" in capsys.readouterr().err


def test_shots_without_a_capture_fail_the_run_unless_they_are_yet_to_come(frame):
    write_capture("1.h5", record(frame), RATE, frame=frame, metadata={"point": {"repeat": 1}})
    for status, problems in [("pending", 0), ("missed", 1), ("failed", 2)]:
        missing = [{"source": f"{n}.h5", "status": status, "point": {"repeat": n}} for n in (2, 3)]
        assert len(run_batch("1.h5", None, settings=SINGLE, missing=missing).problems) == problems


def test_a_gap_moves_the_times_and_no_frame_is_decoded_across_it(tmp_path, frame):
    samples = record(frame, [0.1, 0.9, 1.6]).astype("<f4")
    lost = slice(RATE, RATE + 960)  # 10 ms, among the second frame's blocks
    np.delete(samples, lost).tofile("rx.sigmf-data")
    first = {
        "core:sample_start": 0,
        "core:global_index": 0,
        "core:datetime": "2030-01-31T22:00:00Z",
    }
    meta = {
        "global": {"core:datatype": "rf32_le", "core:sample_rate": RATE},
        "captures": [first, {"core:sample_start": lost.start, "core:global_index": lost.stop}],
    }
    (tmp_path / "rx.sigmf-meta").write_text(json.dumps(meta))
    table = process("rx.sigmf-meta", frame, "out", settings=SINGLE, symbols=True)
    assert table[["frame", "status"]].values.tolist() == [[0, "ok"], [1, "truncated"], [2, "ok"]]
    assert table["start_s"].tolist() == pytest.approx([0.1, 0.9, 1.6], abs=2e-4)
    assert table["utc"][2].startswith(("2030-01-31T22:00:01.6000", "2030-01-31T22:00:01.5999"))
    with h5py.File("out/symbols.h5") as file:
        assert list(file["0"]) == ["0", "2"]
    assert recorded()["inputs"][0]["gaps"] == 1


def test_what_was_assumed_or_had_no_effect_is_said_and_recorded(tmp_path, frame):
    wav = write_wav(tmp_path / "buoy_20300131_220000.wav", record(frame))
    options = {"settings": SINGLE, "report": False}
    result = run_batch(
        wav, "out", frame, read_options=tankbench.ReadOptions(variable="x"), **options
    )
    assert [remark["kind"] for remark in recorded()["remarks"]] == ["ignored", "assumed_utc"]
    assert "--variable" in result.warnings[0] and "--time-zone" in result.warnings[1]
    assert "name" in recorded()["inputs"][0]["provenance"]["start_source"]


def test_a_users_function_runs_afresh_after_an_edit_and_its_traceback_is_kept(tmp_path, frame):
    wav = write_wav(tmp_path / "rx.wav", record(frame, [0.1, 0.6]))
    (tmp_path / "lab").mkdir()
    options = {"settings": Settings(["lab/rx.py:mine"]), "symbols": True, "report": False}
    (tmp_path / "lab/rx.py").write_text("def mine(reception):\n    return 1 / 0\n")
    result = run_batch(wav, "out", frame, workers=2, piece_s=0.5, **options)
    assert set(result.table["status"]) == {"method_error"}
    log = (tmp_path / "out/process.log").read_text(encoding="utf-8")
    assert log.count('rx.py", line 2, in mine') == 1
    for body, ber in [
        ("-demodulate(reception, 'single')", 1),
        ("demodulate(reception, 'pfft')", 0),
    ]:
        head = "from tankbench.processing.stages import demodulate\ndef mine(reception):\n"
        (tmp_path / "lab/rx.py").write_text(f"{head}    return {body}\n")
        assert process(wav, frame, "out", piece_s=0.5, **options)["ber"].tolist() == [ber] * 2
    with h5py.File("out/symbols.h5") as file:
        assert list(file["0/1"]) == ["lab|rx.py:mine"]


def test_a_methods_model_and_notes_reach_its_row(tmp_path, frame):
    def mine(reception):
        return Demodulation(demodulate(reception, "single"), model="two paths", notes=("A tone.",))

    registry.register_demodulator("mine", mine)
    wav = write_wav(tmp_path / "rx.wav", record(frame))
    table = process(wav, frame, settings=Settings(["single", "mine"]))
    assert table[["model", "note"]].fillna("").values.tolist() == [
        ["", ""],
        ["two paths", "A tone."],
    ]


def test_a_frame_is_received_again_from_results_that_have_moved(tmp_path, frame, monkeypatch):
    samples = record(frame, [0.1, 0.85], snr_db=12, trail_s=1)
    for second in (0, 1):
        name = f"trial/in/b_20300131_22000{second}.wav"
        write_wav(tmp_path / name, samples[second * RATE :][:RATE])
    monkeypatch.chdir("trial")
    table = process("in", frame, "out", settings=SINGLE, report=False)
    monkeypatch.chdir(tmp_path)
    folder = (tmp_path / "trial").rename(tmp_path / "moved") / "out"
    again = examine_stored(folder, recorded(folder), table[1:])
    assert tankbench.score(again.result.soft["single"], frame).mse_db == pytest.approx(
        table["mse_db"][1], abs=1e-3
    )
    shutil.rmtree(folder / "descriptions")
    with pytest.raises(tankbench.InputError, match="as --frame"):
        examine_stored(folder, recorded(folder), table[1:], short_frame(seed=2))
    assert examine_stored(folder, recorded(folder), table[1:], frame).frame == frame


@pytest.mark.parametrize("snr_db", [8, 30])
@pytest.mark.parametrize("code", [None, {"type": "convolutional", "generators": ["171", "133"]}])
def test_soft_bits_give_the_rate_and_the_packet(tmp_path, snr_db, code):
    frame = short_frame(code=code)
    wav = write_wav(tmp_path / "rx.wav", record(frame, snr_db=snr_db))
    result = run_batch(wav, "out", frame, settings=SINGLE, symbols=True, report=False)
    (row,) = result.table.to_dict("records")
    with h5py.File("out/symbols.h5") as file:
        stored = {name: array[()] for name, array in file["0/0/single"].items()}
    rate = score_llrs(stored["llr"], frame).achievable_rate_bps
    assert row["achievable_rate_bps"] == pytest.approx(rate, rel=1e-4)
    assert (row["bit_errors"] > 0) == (snr_db == 8)
    assert result.summary["per"][0] == (snr_db == 8 and not code)
    assert pd.isna(row["info_bits"]) == ("info_bits" not in stored) == (code is None)
    if code:
        np.testing.assert_array_equal(stored["info_bits"], frame.info_sent)
