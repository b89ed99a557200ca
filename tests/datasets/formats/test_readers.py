"""What each reader does with files that are cut, absurd or ambiguous."""

import datetime as dt
import hashlib
import os
import struct
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import soundfile
from support import SHARED, needs_shared
from support.formats import FORMS, RATE, chunk, noise_codes, read_all, wav_bytes, write_sigmf

from tankbench.datasets.formats import ReadOptions, open_recording
from tankbench.datasets.formats.catalog import variables_in
from tankbench.processing.errors import ConfigError, InputError

CODES = noise_codes()


@pytest.mark.parametrize(
    "name",
    ["pcm24.wav", "large.rf64", "large.w64", "pcm16.flac", "pcm16.aiff", "columns.npy"],
)
def test_a_truncated_file_gives_what_is_there_and_says_so(tmp_path, name):
    write, options = FORMS[name]
    codes, path = noise_codes(40_000), tmp_path / name
    write(path, codes)
    os.truncate(path, path.stat().st_size // 2 + 1)
    samples, recording = read_all(path, **options)
    assert 16_000 < len(samples) <= 20_010
    np.testing.assert_array_equal(samples, codes[: len(samples)] / 32768)
    assert recording.cut_short and "truncated" in recording.notes[0]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"an error message\n", "does not begin as"),
        (wav_bytes(CODES)[:30], "no 'data' chunk"),
        (wav_bytes(CODES[:0]), "no samples"),
        (wav_bytes(CODES[:0], after=chunk(b"LIST", b"INFO" + bytes(40))), "no samples"),
        (wav_bytes(CODES, fmt=(1, 0, RATE, 0, 0, 16)), "0 channels"),
        (wav_bytes(CODES, fmt=(1, 65535, RATE, 4 * RATE, 4, 16)), "65535 channels"),
        (wav_bytes(CODES, fmt=(1, 1000, RATE, 2000 * RATE, 2000, 16)), "1000 channels"),
        (wav_bytes(CODES, fmt=(1, 3, RATE, 4 * RATE, 4, 16)), "3 channels"),
        (wav_bytes(CODES, fmt=(1, 2, 0, 0, 4, 16)), "0 Hz"),
        (wav_bytes(CODES, fmt=(1, 2, 2**32 - 1, 0, 4, 16)), "4294967295 Hz"),
        (wav_bytes(CODES, fmt=(1, 2, RATE, 0, 0, 4096)), "4096 bits"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_hopeless_wav_is_refused(tmp_path, data, message):
    (tmp_path / "a.wav").write_bytes(data)
    with pytest.raises(InputError, match=f"a.wav: .*{message}"):
        open_recording(tmp_path / "a.wav")


def test_absurd_sizes_are_refused_on_opening(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
        np.lib.format.write_array_header_1_0(file, header)
        file.write(bytes(80_000))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**13,), "f4", chunks=(1024,))
    scipy.io.savemat(tmp_path / "a.mat", {"x": np.ones((1234, 1))})
    soundfile.write(tmp_path / "a.rf64", CODES, RATE)
    for name, old, new in [
        ("a.mat", struct.pack("<i", 1234), struct.pack("<i", 2**31 - 1)),
        ("a.rf64", struct.pack("<Q", CODES.nbytes), struct.pack("<Q", 2**60)),
    ]:
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes().replace(old, new, 1))
    write_sigmf(tmp_path / "a.sigmf-meta", CODES, "ri16_le", num_channels=10**9)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="claims"):
            open_recording(path, ReadOptions(sample_rate_hz=RATE))


@pytest.mark.skipif(sys.platform == "win32", reason="needs a sparse file")
def test_a_wav_past_four_gigabytes_is_read_to_its_end(tmp_path):
    path = tmp_path / "a.wav"
    with path.open("wb") as file:
        file.write(wav_bytes(CODES))
        file.seek(44 + 2**32)
        file.write(CODES.tobytes())
    with open_recording(path) as recording:
        assert (recording.length, recording.notes) == (2**30 + 5000, ())
        np.testing.assert_array_equal(recording.read(2**30), CODES / 32768)
    path.unlink()


@pytest.mark.parametrize("subtype", ["PCM_U8", "ULAW", "IMA_ADPCM", "GSM610"])
def test_other_codecs_agree_with_libsndfile(tmp_path, subtype):
    soundfile.write(tmp_path / "a.wav", CODES[:, 0], 8000, subtype)
    with soundfile.SoundFile(tmp_path / "a.wav") as file:
        expected = file.read(5000, "float32", always_2d=True)
    with open_recording(tmp_path / "a.wav") as recording:
        for start in (3000, 100):
            np.testing.assert_array_equal(recording.read(start, 5000), expected[start:])


@pytest.mark.parametrize("name", ["pcm16.wav", "pcm24.wav", "pcm24.flac", "real.sigmf-meta"])
def test_clip_levels_are_the_extreme_codes(tmp_path, name):
    FORMS[name][0](tmp_path / name, CODES)
    low, high = read_all(tmp_path / name)[1].clip_levels
    assert low.tolist() == [-1, -1]
    assert high.tolist() == [1 - 2.0 ** (-23 if "24" in name else -15)] * 2


@pytest.mark.parametrize("name", ["pcm16.flac", "packed.mat"])
def test_damage_under_a_checksum_never_gives_wrong_samples(tmp_path, name):
    codes, path = noise_codes(30_000), tmp_path / name
    FORMS[name][0](path, codes)
    whole = path.read_bytes()
    for position in range(1000, 100_000, 9973):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 16]) + whole[position + 1 :])
        with pytest.raises(InputError, match="damaged"):
            read_all(path)


def test_a_long_compressed_mat_is_read_without_loading_it(tmp_path):
    values = (np.arange(6_000_000) % 1021).astype(float).reshape(2, -1).T
    scipy.io.savemat(tmp_path / "a.mat", {"x": values, "fs": RATE}, do_compression=True)
    tracemalloc.start()
    try:
        with open_recording(tmp_path / "a.mat") as recording:
            for start in (2_900_000, 5, 1_500_000, 1_510_000):
                expected = values[start : start + 20_000]
                np.testing.assert_array_equal(recording.read(start, start + 20_000), expected)
        assert tracemalloc.get_traced_memory()[1] < values.nbytes / 8
    finally:
        tracemalloc.stop()


def test_mat_files_written_by_matlab_agree_with_scipy():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    kinds = ("double", "matrix", "complex", "3dmatrix", "minus", "multi", "struct", "structnest")
    paths = [path for kind in kinds for path in folder.glob(f"test{kind}_[4-7].*.mat")]
    if not paths:
        pytest.skip("this SciPy comes without its test data")
    for path in paths:
        with variables_in(path) as variables:
            assert variables
            for variable in variables:
                expected = scipy.io.loadmat(path)[variable.steps[0]]
                for step in variable.steps[1:]:
                    expected = expected[step][0, 0]
                np.testing.assert_array_equal(variable.whole(), expected)


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"a": CODES, "b": CODES.T, "fs": 1}, {}, r"a \(5000 x 2\), b \(2 x 5000\).*--variable"),
        ({"a": CODES, "fs": 1}, {"variable": "b"}, r"called 'b'.*a \(5000 x 2\)"),
        ({"a": CODES, "gain": 20, "freq": 9600}, {}, "gain = 20, freq = 9600.*--sample-rate"),
        ({"a": CODES, "fs_tx": 100, "fs_rx": 200}, {}, "fs_tx = 100, fs_rx = 200.*--sample-rate"),
        ({"a": CODES, "fs_khz": 48}, {}, "--sample-rate"),
        ({"a": np.ones((300, 300)), "fs": 1}, {}, "at most 256 channels"),
        ({"note": "calibration"}, {}, "no arrays of numbers"),
    ],
)
def test_an_ambiguous_mat_lists_the_candidates(tmp_path, variables, options, message):
    scipy.io.savemat(tmp_path / "a.mat", variables)
    with pytest.raises(InputError, match=message):
        read_all(tmp_path / "a.mat", **options)


def test_a_given_rate_overrides_a_variable_but_not_a_header(tmp_path):
    for name, expected in [("columns.mat", 1000), ("pcm16.wav", RATE)]:
        FORMS[name][0](tmp_path / name, CODES)
        recording = read_all(tmp_path / name, sample_rate_hz=1000)[1]
        assert recording.sample_rate_hz == expected
        assert "--sample-rate" in recording.notes[0]


@pytest.mark.parametrize(
    ("name", "flag"),
    [("columns.npy", "--sample-rate"), ("spaces.txt", "--sample-rate"), ("int16.raw", "--dtype")],
)
def test_a_file_that_does_not_describe_itself_names_the_option(tmp_path, name, flag):
    FORMS[name][0](tmp_path / name, CODES)
    with pytest.raises(InputError, match=flag):
        open_recording(tmp_path / name)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}] * 100))
    with pytest.raises(InputError, match="plain array of numbers"):
        read_all(tmp_path / "a.npy", sample_rate_hz=RATE)


def test_sigmf_segments_headers_and_checksum(tmp_path):
    path = tmp_path / "a.sigmf-meta"
    first = {"sample_start": 2, "datetime": "2020-05-01T10:00:01Z", "header_bytes": 8}
    digest = hashlib.sha512(CODES).hexdigest()
    write_sigmf(path, CODES, "ri16_le", 2, [first], trailing_bytes=4, sha512=digest)
    with open_recording(path.with_suffix(".sigmf-data")) as recording:
        np.testing.assert_array_equal(recording.read(), CODES[2:-1] / 32768)
        assert recording.start_utc == dt.datetime(2020, 5, 1, 10, tzinfo=dt.UTC)
        assert recording.verify()
    write_sigmf(path, CODES[::-1], "ri16_le", sha512=digest)
    with open_recording(path) as recording, pytest.raises(InputError, match="sha512"):
        recording.verify()
    path.with_suffix(".sigmf-data").unlink()
    with pytest.raises(InputError, match=r"a\.sigmf-data: no such file"):
        open_recording(path)


@pytest.mark.parametrize(
    ("later", "gaps"),
    [
        ([{"global_index": 1000}, {"global_index": 2001}], [(2000, 0.0004)]),
        ([{"global_index": 1000, "datetime": "00.45"}, {"datetime": "00.85"}], []),
        ([{"global_index": 1000, "datetime": "09.4"}, {}], [(1000, 9)]),
        ([{"global_index": 1500}, {"datetime": "01.5"}], [(1000, 0.2), (2000, 0.5)]),
        ([{"global_index": 0}, {}], [(1000, None)]),
        ([{"datetime": "00"}, {"datetime": "01"}], []),  # rounded to seconds
        ([{"datetime": "00.397"}, {"datetime": "00.805"}], []),  # stamped by a computer
    ],
)
def test_sigmf_gaps_by_count_and_by_clock(tmp_path, later, gaps):
    captures = [
        {"datetime": "00"},
        *({"sample_start": 1000 * n} | c for n, c in enumerate(later, 1)),
    ]
    for capture in (capture for capture in captures if "datetime" in capture):
        capture["datetime"] = f"2030-01-31T22:00:{capture['datetime']}Z"
    write_sigmf(tmp_path / "a.sigmf-meta", CODES, "ri16_le", 2500, captures)
    assert list(read_all(tmp_path / "a.sigmf-meta")[1].gaps) == [pytest.approx(g) for g in gaps]


def read_lines(tmp_path, lines):
    (tmp_path / "a.csv").write_text("\n".join(lines), encoding="utf-8")
    return read_all(tmp_path / "a.csv", sample_rate_hz=RATE)


def test_long_text_is_read_across_its_blocks(tmp_path):
    codes = noise_codes(200_000)
    read_lines(tmp_path, [f"{a},{b}" for a, b in codes.tolist()])
    with open_recording(tmp_path / "a.csv", ReadOptions(sample_rate_hz=RATE)) as recording:
        np.testing.assert_array_equal(recording.read(70_000, 190_000), codes[70_000:190_000])


def test_text_keeps_lost_samples_in_place_and_names_a_bad_line(tmp_path):
    lines = ["a,b", *["1,2", "-3,4"] * 20, ",", "", "nan,5", "6,7", "8"]
    samples, recording = read_lines(tmp_path, lines)
    np.testing.assert_array_equal(samples[-4:], [[-3, 4], [np.nan] * 2, [np.nan, 5], [6, 7]])
    assert recording.cut_short
    for index, wrong in [(35, "1,oops"), (3, "1,(5)")]:
        with pytest.raises(InputError, match=f"line {index + 1}: '1,"):
            read_lines(tmp_path, [*lines[:index], wrong, *lines[index:]])


@pytest.mark.parametrize("index", [True, False])
def test_text_from_pandas_loses_its_header_and_times(tmp_path, index):
    table = pd.DataFrame(np.c_[CODES / 32768, np.arange(5000) / RATE])
    samples, _ = read_lines(tmp_path, table.to_csv(index=index).splitlines())
    np.testing.assert_array_equal(samples, CODES / 32768)


def test_one_column_with_decimal_commas_is_not_two_channels(tmp_path):
    values = CODES[:, :1] / 32768
    samples, _ = read_lines(tmp_path, [repr(v).replace(".", ",") for v in values.ravel().tolist()])
    np.testing.assert_array_equal(samples, values)


@pytest.mark.parametrize(
    "options",
    [
        {"sample_rate_hz": float("nan")},
        {"channels": 0},
        {"dtype": "int12"},
        {"variable": 3},
        {"time_zone": None},
        {"time_zone": "Mars/Olympus"},
        {"time_pattern": "%H%M%S"},
        {"time_pattern": "%Y%m%d%H%M%Q"},
    ],
)
def test_wrong_options_are_refused_by_name(options):
    with pytest.raises(ConfigError, match=next(iter(options))):
        ReadOptions(**options)


@needs_shared
def test_real_recorders_files_agree_with_libsndfile():
    paths = [*SHARED.glob("recorders/*.wav"), *SHARED.glob("recorders/*.flac")]
    assert len(paths) == 3
    for path in paths:
        samples, recording = read_all(path)
        expected, rate = soundfile.read(path, dtype="float32", always_2d=True)
        np.testing.assert_array_equal(samples, expected)
        assert (recording.sample_rate_hz, recording.notes) == (rate, ())


@needs_shared
def test_the_sigmf_logo_agrees_with_the_sigmf_package():
    import sigmf

    path = SHARED / "sigmf" / "sigmf_logo.sigmf-meta"
    expected = sigmf.sigmffile.fromfile(path).read_samples()
    np.testing.assert_array_equal(read_all(path)[0], expected)


def test_a_spreadsheets_error_is_not_dropped_as_a_remark(tmp_path):
    lines = ["0.5", "-0.25"] * 200
    lines[300] = "#VALUE!"
    (tmp_path / "rx.csv").write_text("\n".join(lines), encoding="utf-8")
    with pytest.raises(InputError, match="line 301: '#VALUE!'"):
        open_recording(tmp_path / "rx.csv", ReadOptions(sample_rate_hz=1000))
