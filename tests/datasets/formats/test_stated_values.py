"""Scales, times and formats that a file states, and that must not go unread."""

import gzip
import json

import h5py
import nptdms
import numpy as np
import pytest
from scipy.io import savemat

from tankbench import ConfigError, Frame, InputError, ReadOptions, load_frame, open_recording
from tankbench.datasets.archive import plan_sequences, scan
from tankbench.hil.readings.columns import capture_columns

VOLTS = np.random.default_rng(0).uniform(-1, 1, (2000, 2))
T0 = np.datetime64("2030-01-31T22:00:00")


def read(path, **options):
    with open_recording(path, ReadOptions(**options)) as recording:
        return recording.read()


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        ("Time,A,B\n(s),(V),(mV)", 1e3),
        ("t [s],A [V],B [µV]", 1e6),
        ("time_s,a_V,b_mV", 1e3),
        ("time_s,mvA,Tromv", 1),
    ],
)
def test_a_columns_unit(tmp_path, heading, factor):
    table = np.column_stack([np.arange(2000) / 48e3, VOLTS * [1, factor]])
    np.savetxt(
        tmp_path / "rx.csv", table, delimiter=",", header=heading, comments="", encoding="utf-8"
    )
    np.testing.assert_allclose(read(tmp_path / "rx.csv"), VOLTS, atol=1e-6)


def test_netcdf_packing_and_unit(tmp_path):
    with h5py.File(tmp_path / "rx.nc", "w") as file:
        file["rx"] = np.rint((1e3 * VOLTS - 7) / 0.05).astype("i2")
        file["rx"].attrs.update(
            scale_factor=[0.05], add_offset=[7.0], units=np.bytes_("mV"), fs=48e3
        )
    np.testing.assert_allclose(read(tmp_path / "rx.nc"), VOLTS, atol=3e-5)
    assert scan(tmp_path).recordings == (tmp_path / "rx.nc",)


def write_tdms(path, segments, **more):
    with nptdms.TdmsWriter(path) as writer:
        for starts_ms in segments:
            writer.write_segment(
                [
                    nptdms.ChannelObject(
                        "g",
                        f"ch{n}",
                        VOLTS[:, n],
                        {"wf_increment": 1e-3, "wf_start_time": T0 + np.timedelta64(ms, "ms")}
                        | more,
                    )
                    for n, ms in enumerate(starts_ms)
                ]
            )
    return path


@pytest.mark.parametrize(
    ("starts_ms", "offsets_s"),
    [([0, 600_000, 602_000], [0, 600]), ([0, 0, 0], [0]), ([0, 2000], [0])],
)
def test_tdms_segments_keep_their_times(tmp_path, starts_ms, offsets_s):
    with open_recording(
        write_tdms(tmp_path / "rx.tdms", [[ms, ms] for ms in starts_ms])
    ) as recording:
        assert recording.start_utc.isoformat() == "2030-01-31T22:00:00+00:00"
        assert [segment.offset_s for segment in recording.segments] == pytest.approx(offsets_s)


def test_tdms_channels_are_brought_into_step(tmp_path):
    with open_recording(
        write_tdms(tmp_path / "rx.tdms", [[0, 250]], unit_string="mV")
    ) as recording:
        assert recording.start_utc.microsecond == 250_000
        np.testing.assert_allclose(
            1e3 * recording.read(), np.c_[VOLTS[250:, 0], VOLTS[:-250, 1]], atol=1e-6
        )
    with pytest.raises(InputError, match="start up to 60 s apart"):
        read(write_tdms(tmp_path / "far.tdms", [[0, 60_000]]))
    assert read(tmp_path / "far.tdms", variable="g/ch1").shape == (2000, 1)


@pytest.mark.parametrize(
    ("names", "offset", "joined"),
    [(["a1", "a2"], 2000, True), (["a_20300131_220000", "a_20300131_220002"], 2300, False)],
)
def test_sigmf_files_are_joined_by_their_offsets(tmp_path, names, offset, joined):
    for name, own in zip(names, [0, offset], strict=True):
        VOLTS[:, 0].astype("<f4").tofile(tmp_path / f"{name}.sigmf-data")
        core = {"core:datatype": "rf32_le", "core:sample_rate": 1000, "core:offset": own}
        meta = {"global": core, "captures": [{"core:sample_start": own}]}
        (tmp_path / f"{name}.sigmf-meta").write_text(json.dumps(meta))
    assert len(plan_sequences(scan(tmp_path).recordings)) == (1 if joined else 2)


@pytest.mark.parametrize(
    ("reply", "value"),
    [
        ("950 mV", 0.95),
        ("1.05V", 1.05),
        ("2.5 kHz", 2500),
        ("-3 dBm", -3),
        ("4 m", 4),
        ("12 mm", 0.012),
    ],
)
def test_a_replys_prefix(reply, value):
    assert capture_columns({"instruments": {"dmm": {"state": [["READ?", reply]]}}}) == {
        "reading.dmm.READ?": value
    }


@pytest.mark.parametrize(
    ("name", "head", "words"),
    [
        ("scope.bin", b"AG10", "Keysight"),
        ("scope.bin", b"RG03", "Rigol"),
        ("C1.trc", b"#9000004346WAVEDESC", "LeCroy"),
        ("rx.sigmf.gz", gzip.compress(b"x"), "gunzip"),
        ("rx.sigmf", gzip.compress(b"x"), "gunzip"),
    ],
)
def test_a_known_format_is_named_and_never_read_as_raw(tmp_path, name, head, words):
    (tmp_path / name).write_bytes(head + bytes(range(256)) * 20)
    for options in ({}, {"dtype": "int16", "sample_rate_hz": 48e3}):
        with pytest.raises(InputError, match=words) as caught:
            read(tmp_path / name, **options)
        assert "--dtype" not in str(caught.value)
    assert "--dtype" not in str(scan(tmp_path).skipped)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(tmp_path, save):
    save(tmp_path / "rx.npz", note="text", rx=np.asfortranarray(VOLTS), fs=48e3)
    np.testing.assert_allclose(read(tmp_path / "rx.npz"), VOLTS, atol=1e-6)


def test_hydrophones_in_separate_variables(tmp_path):
    savemat(tmp_path / "rx.mat", {"rx1": VOLTS[:, 0], "rx2": VOLTS[:, 1], "fs": 48e3})
    with pytest.raises(InputError, match="--variable rx1,rx2"):
        read(tmp_path / "rx.mat")
    np.testing.assert_allclose(read(tmp_path / "rx.mat", variable="rx1, rx2"), VOLTS, atol=1e-6)
    with pytest.raises(InputError, match="vectors of one length"):
        read(tmp_path / "rx.mat", variable="rx1,fs")


@pytest.mark.parametrize(
    "tails", [[",", ","], [",,,", ",,,"], [",first block,ok", ""], [",,see log", ",,"]]
)
def test_a_symbols_file_with_spare_cells(tmp_path, tails):
    frame = Frame(carriers=8, blocks=2, pilots=3, seed=1)
    symbols, layout = frame.sent, frame.layout()
    rows = [",".join(map(str, row)) + tail for row, tail in zip(symbols, tails, strict=True)]
    (tmp_path / "s.csv").write_text("\n".join(rows))
    (tmp_path / "f.toml").write_text(
        "\n".join(
            ["[frame]", *(f"{k} = {json.dumps(v)}" for k, v in layout.items()), 'symbols = "s.csv"']
        )
    )
    np.testing.assert_array_equal(load_frame(tmp_path / "f.toml").sent, symbols)


def test_generators_in_the_other_bit_order_get_a_hint():
    code = {"type": "convolutional", "generators": ["171", "133"]}
    sent = Frame(carriers=64, blocks=2, pilots=10, seed=1, code=code).sent
    with pytest.raises(ConfigError, match=r'fit generators = \["171", "133"\].*komm'):
        _ = Frame(
            carriers=64,
            blocks=2,
            pilots=10,
            symbols=sent,
            code=code | {"generators": ["117", "155"]},
        ).info_sent
