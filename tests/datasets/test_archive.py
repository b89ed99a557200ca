"""Finding recordings, dating them by their names, and joining them."""

import datetime as dt
import pickle
import sys

import numpy as np
import pytest
import soundfile
from support import SHARED, needs_shared
from support.formats import (
    description,
    find_recordings,
    noise_codes,
    read_all,
    wav_bytes,
    write_sigmf,
)

from tankbench.datasets.archive import plan_sequences, scan
from tankbench.datasets.capture import write_capture
from tankbench.datasets.formats import ReadOptions
from tankbench.processing.errors import InputError

NOON = dt.datetime(2021, 6, 10, 12, 34, 56, tzinfo=dt.UTC)


def write(path, seconds=1.0, rate=100, channels=1, seed=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    codes = noise_codes(round(seconds * rate), channels, seed)
    soundfile.write(path, codes, rate)
    return codes


def stamp(seconds):
    return f"{NOON + dt.timedelta(seconds=int(seconds)):%Y%m%d_%H%M%S}"


def runs(folder, **options):
    return [len(s.parts) for s in plan_sequences(find_recordings(folder), **options)]


@pytest.mark.parametrize(
    ("name", "options", "shift_s"),
    [
        ("67416073.210610123456.wav", {}, 0),
        ("channelA_2021-06-10_12-34-56.wav", {}, 0),
        ("RBW1234_20210610_123456.wav", {}, 0),
        ("SBW123456_20210610_123456_2.wav", {}, 0),
        ("AMAR613.1.20210610T123456Z.wav", {"time_zone": "UTC+2"}, 0),
        ("AMAR.20210610T123456.250Z.wav", {}, 0.25),
        ("aural_210610_123456.wav", {}, 0),
        ("987654_210610_123456.wav", {}, 0),
        ("20210610T223456+1000_REC.wav", {"time_zone": "UTC+2"}, 0),
        ("a_20210610_020456-1030.wav", {}, 0),
        ("20210610T080456.123456-0430_dawn [-39.5336 -131.2711].wav", {}, 0.123456),
        ("20210610T140456.7+0130_00600.wav", {}, 0.7),
        ("20210610_123456Z_+40.1213-075.0015.wav", {}, 0),
        ("20210610_123456_+13-090.wav", {}, 0),
        ("a_20210610_033456-09_456.wav", {}, 0),
        ("a_20210610_123456-01.wav", {"time_zone": "+00:00"}, 0),
        ("a_20210610_123456-0001.wav", {}, 0),
        ("a_20210610_143456_UTC+2.wav", {}, 0),
        ("PAM_20210610_123456_700.wav", {}, 0.7),
        ("a_20210610_123456_124456.wav", {}, 0),
        ("a_20210610_123456.2.wav", {}, 0),
        ("a_20210610_123456_192kHz.wav", {}, 0),
        ("20210610_123456.5AFCD4F4.wav", {}, 0),
        ("SM301297_0+1_20210610$123456.wav", {}, 0),
        ("id_20210610-123456Z.wav", {}, 0),
        ("2021-06-10 12.34.56.wav", {}, 0),
        ("2021_06_10_12h34m56s.wav", {}, 0),
        ("20210610123456.trimmed.wav", {}, 0),
        ("20210609_240000.wav", {}, -45_296),
        ("20210610_143456.wav", {"time_zone": "Europe/Oslo"}, 0),
        ("20210610_070456.wav", {"time_zone": "-05:30"}, 0),
        ("a (10.06.2021 12h34).wav", {"time_pattern": "(%d.%m.%Y %Hh%M)"}, -56),
        ("x2021161123456.wav", {"time_pattern": "%Y%j%H%M%S"}, 0),
        ("10JUN21-123456-5.wav", {"time_pattern": "%d%b%y-%H%M%S-%f"}, 0.5),
        ("u1623328496.wav", {"time_pattern": "u%s"}, 0),
    ],
)
def test_start_times_come_from_names(tmp_path, name, options, shift_s):
    write(tmp_path / name)
    assert read_all(tmp_path / name, **options)[1].start_utc == NOON + dt.timedelta(seconds=shift_s)


@pytest.mark.parametrize(
    ("name", "options", "note"),
    [
        ("take_123456789012.wav", {}, ""),
        ("20211340_123456.wav", {}, ""),
        ("210610_0001.wav", {}, ""),
        ("200101_210610_123456.wav", {}, "two different"),
        ("20211031_023000.wav", {"time_zone": "Europe/Oslo"}, "clock change"),
        ("20210328_023000.wav", {"time_zone": "Europe/Oslo"}, "clock change"),
        ("20210610_123456.wav", {"time_pattern": "%d.%m.%Y %H%M"}, "does not hold a time"),
    ],
)
def test_a_doubtful_time_is_not_guessed(tmp_path, name, options, note):
    write(tmp_path / name)
    recording = read_all(tmp_path / name, **options)[1]
    assert recording.start_utc is None
    assert note in "".join(recording.notes)


def test_a_scan_accounts_for_every_file(tmp_path):
    recordings = ["a/RX 1.WAV", "a/empty.wav", "a/b/rx.flac", "s.sigmf-meta", "renamed.001"]
    others = ["pre.wav", "._rx.wav", "log.txt", "a/x.log.xml", "sent.npy", "gps.dat", "frame.toml"]
    write(tmp_path / "a/b/rx.flac")
    for name in ("a/RX 1.WAV", "pre.wav", "._rx.wav", "renamed.001"):
        (tmp_path / name).write_bytes(wav_bytes(noise_codes(10)))
    for name in ("a/empty.wav", "a/x.log.xml", "sent.npy"):
        (tmp_path / name).touch()
    (tmp_path / "log.txt").write_text("12:00:01 battery 4.1 V\n" * 999, encoding="utf-8")
    (tmp_path / "gps.dat").write_bytes(bytes(range(256)))
    text = description(preamble="PRE.wav", symbols=".\\sent.npy")
    (tmp_path / "frame.toml").write_text(text, encoding="utf-8")
    write_sigmf(tmp_path / "s.sigmf-meta", noise_codes(10), "ri16_le")

    expected = sorted(tmp_path / name for name in recordings)
    found = scan([tmp_path, tmp_path / "a"], ReadOptions(sample_rate_hz=1000))
    assert list(found.recordings) == expected
    assert [path for path, _ in found.skipped] == sorted(tmp_path / name for name in others)
    assert found.likely == (tmp_path / "gps.dat",)
    assert "--dtype" in dict(found.skipped)[tmp_path / "gps.dat"]
    assert find_recordings(tmp_path / "*") == expected
    assert find_recordings([tmp_path / "pre.wav"]) == [tmp_path / "pre.wav"]


def test_results_and_borrowed_samples_are_not_recordings(tmp_path):
    for name in ("run.json", "symbols.h5", "capture.h5"):
        (tmp_path / name).touch()
    codes = write(tmp_path / "rx.wav")
    meta = tmp_path / "rx.sigmf-meta"
    write_sigmf(meta, codes, "ri16_le", captures=[{"header_bytes": 44}], dataset="rx.wav")
    meta.with_suffix(".sigmf-data").unlink()
    assert find_recordings(tmp_path) == [tmp_path / "capture.h5", meta]
    np.testing.assert_array_equal(read_all(meta)[0], codes / 32768)


def test_a_description_elsewhere_keeps_its_files_out(tmp_path):
    write(tmp_path / "data/pre.wav")
    (tmp_path / "f.toml").write_text(description(preamble="data/pre.wav"), encoding="utf-8")
    assert find_recordings(tmp_path / "data") == [tmp_path / "data/pre.wav"]
    assert find_recordings(tmp_path / "data", frame_path=tmp_path / "f.toml") == []


@pytest.mark.skipif(sys.platform == "win32", reason="needs symbolic links")
def test_links_neither_loop_nor_double_and_broken_ones_are_reported(tmp_path):
    write(tmp_path / "a.wav")
    for name, target in [("loop", "."), ("b.wav", "a.wav"), ("c.wav", "gone.wav")]:
        (tmp_path / name).symlink_to(target)
    good, bad = plan_sequences(find_recordings(tmp_path))
    assert (good.parts[0].path.name, good.error) == ("a.wav", None)
    with pytest.raises(InputError, match=r"c\.wav: no such file"):
        bad.open()


@pytest.mark.parametrize(
    ("length_s", "period_s", "expected"),
    [
        (10, 10, [6]),
        (10.3, 10.3, [6]),  # the names round: they are 10 or 11 s apart
        (1.5, 1.5, [6]),
        (300.02, 300, [6]),  # the sample clock runs fast
        (10, 11, [1] * 6),
        (300.02, 301.02, [1] * 6),
        (10, 9, [1] * 6),
        (9.5, 10, [1] * 6),  # each gap could be rounding, but they add up
        (9.75, 10, [1] * 6),
        (10, 3600, [1] * 6),
    ],
)
def test_files_are_joined_only_without_a_gap(tmp_path, length_s, period_s, expected):
    for i in range(6):
        write(tmp_path / f"r_{stamp(i * period_s)}.wav", length_s)
    assert runs(tmp_path) == expected
    assert runs(tmp_path, join=False) == [1] * 6


def test_contiguous_files_of_any_lengths_are_joined_and_read_as_one(tmp_path):
    rng = np.random.default_rng(5)
    for trial in range(10):
        lengths = rng.integers(101, 900, 12)
        starts_s = (rng.integers(100) + np.cumsum([0, *lengths[:-1]])) / 100
        folder = tmp_path / str(trial)
        parts = zip(starts_s, lengths, strict=True)
        whole = np.vstack([write(folder / f"{stamp(t)}.wav", n / 100, seed=n) for t, n in parts])
        (sequence,) = pickle.loads(pickle.dumps(plan_sequences(find_recordings(folder))))
        with sequence.open() as joined:
            assert (joined.length, joined.start_utc) == (len(whole), NOON)
            assert joined.clip_levels[0] == -1
            for start, stop in [*np.sort(rng.integers(len(whole), size=(9, 2))), (0, len(whole))]:
                np.testing.assert_array_equal(joined.read(start, stop), whole[start:stop] / 32768)


def test_recorders_are_kept_apart(tmp_path):
    for serial in ("111", "222"):
        for second in ("00", "10"):
            write(tmp_path / f"both/{serial}.2106101200{second}.wav", 10)
    assert runs(tmp_path / "both") == [2, 2]
    for i, (name, changes) in enumerate(
        [
            ("b_{}.wav", {}),
            ("x/a_{}.wav", {}),
            ("a_{}.wav", {"rate": 200}),
            ("a_{}.wav", {"channels": 2}),
        ]
    ):
        write(tmp_path / f"{i}/a_{stamp(0)}.wav", 10)
        write(tmp_path / str(i) / name.format(stamp(10)), 10, **changes)
        assert runs(tmp_path / str(i)) == [1, 1]


@pytest.mark.parametrize(
    ("suffixes", "shifts_s"),
    [
        ("-01", [0]),
        ("-07 -08 -09", [0, 0, 0]),
        ("-05 -05 -05", [18_000] * 3),
        ("_001 _002 _003", [0, 0, 0]),
        ("_001 _640 _215", [0.001, 0.64, 0.215]),
        ("_500 _501 _502", [0.5, 0.501, 0.502]),
        ("-700 -250", [0.7, 0.25]),
        ("_712345 _093817", [0.712345, 0.093817]),
        ("_123556 _123656", [0, 0]),
        ("_987654 _987654", [0, 0]),
    ],
)
def test_the_names_beside_a_file_show_whether_its_suffix_numbers_it(tmp_path, suffixes, shifts_s):
    times = [NOON + dt.timedelta(minutes=n) for n in range(len(shifts_s))]
    for time, suffix in zip(times, suffixes.split(), strict=True):
        write(tmp_path / f"a_{time:%Y-%m-%d_%H-%M-%S}{suffix}.wav")
    starts = [read_all(path)[1].start_utc for path in find_recordings(tmp_path)]
    assert [(a - b).total_seconds() for a, b in zip(starts, times, strict=True)] == shifts_s


def test_milliseconds_in_names_decide_a_join_unless_they_number_channels(tmp_path):
    for name in ("00_700", "01_100", "01_700"):
        write(tmp_path / f"ms/PAM_20300131_2200{name}.wav", 0.4)
    assert runs(tmp_path / "ms") == [2, 1]
    for name in ("00_001", "00_002", "10_001", "10_002"):
        write(tmp_path / f"ch/a_20300131_2200{name}.wav", 10)
    sequences = plan_sequences(find_recordings(tmp_path / "ch"))
    assert [[part.path.stem[-1] for part in s.parts] for s in sequences] == [["1"] * 2, ["2"] * 2]
    assert sequences[0].parts[0].start_utc == sequences[1].parts[0].start_utc


def test_a_recorder_may_start_a_folder_at_midnight(tmp_path):
    write(tmp_path / "2021-06-30/a_20210630_235950.wav", 10)
    write(tmp_path / "2021-07-01/a_20210701_000000.WAV", 10)
    assert runs(tmp_path) == [2]


def test_nothing_is_joined_across_damage(tmp_path):
    paths = [tmp_path / f"a_{stamp(10 * i)}.wav" for i in range(5)]
    for path in paths:
        write(path, 10)
    paths[1].write_bytes(paths[1].read_bytes()[:-20])
    paths[3].write_bytes(b"")
    assert runs(tmp_path) == [2, 1, 1, 1]


def test_captures_are_never_joined(tmp_path):
    for second in (0, 10):
        start = NOON + dt.timedelta(seconds=second)
        write_capture(tmp_path / f"{stamp(second)}.h5", np.ones(1000), 100, start_utc=start)
    assert runs(tmp_path) == [1, 1]


def test_a_part_that_shrank_is_reported(tmp_path):
    for second in (0, 10):
        write(tmp_path / f"{stamp(second)}.wav", 10)
    (sequence,) = plan_sequences(find_recordings(tmp_path))
    write(tmp_path / f"{stamp(10)}.wav", 5)
    with sequence.open() as joined, pytest.raises(InputError, match="changed"):
        joined.read()


@needs_shared
def test_the_sample_archive():
    assert [path.name for path in find_recordings(SHARED / "lake")] == ["rx.wav"] * 12
    assert runs(SHARED / "noise") == [2, 1]
    starts = [s.parts[0].start_utc for s in plan_sequences(find_recordings(SHARED / "recorders"))]
    assert [f"{start:%F %T}" for start in starts] == [
        "2021-06-10 03:36:55",
        "2021-10-11 13:11:09",
        "2022-09-25 22:34:50",
    ]
