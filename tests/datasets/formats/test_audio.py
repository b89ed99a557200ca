"""What recorders write in WAV files: their words, their times and their gaps."""

import datetime as dt

import numpy as np
import pytest
import soundfile
from support.formats import (
    RATE,
    bext_chunk,
    chunk,
    comment_chunk,
    find_recordings,
    guano_chunk,
    harp_chunk,
    noise_codes,
    read_all,
    wav_bytes,
)

from tankbench.datasets.archive import plan_sequences

CODES = noise_codes(4800, 1)
TEN = dt.datetime(2030, 1, 31, 22, tzinfo=dt.UTC)
MOTH = "Recorded at {} 31/01/2030{} by AudioMoth 0FE081F80FE081F0 at gain setting 2."


def read(tmp_path, name="a.wav", codes=CODES, options=None, **chunks):
    (tmp_path / name).write_bytes(wav_bytes(codes, **chunks))
    return read_all(tmp_path / name, **options or {})


@pytest.mark.parametrize("level", [1, 1000])
@pytest.mark.parametrize("place", ["sign-extended", "zero-padded", "high"])
def test_24_bits_in_32_are_found_in_either_end_of_the_word(tmp_path, place, level):
    codes = np.random.default_rng(0).integers(-(2**23) // level, 2**23 // level, (3000, 2), "i4")
    codes = np.pad(codes, [(30_000, 0), (0, 0)])
    words = {"sign-extended": codes, "zero-padded": codes & 0xFFFFFF, "high": codes << 8}[place]
    samples, _ = read(tmp_path, codes=words, fmt=(1, 2, RATE, 8 * RATE, 8, 24))
    np.testing.assert_array_equal(samples, codes / 2**23)


def test_words_declared_as_32_bits_are_changed_only_if_they_wrap(tmp_path):
    codes = CODES.astype("i4")
    for words, scale in [(codes, 2**31), (codes & 0xFFFFFF, 2**23)]:
        samples, _ = read(tmp_path, codes=words, fmt=(1, 1, RATE, 4 * RATE, 4, 32))
        np.testing.assert_array_equal(samples, codes / scale)


@pytest.mark.parametrize(
    ("header", "shift_s", "assumed"),
    [
        (comment_chunk(MOTH.format("22:00:00", "")), 0, False),
        (comment_chunk(MOTH.format("22:00:00", " (UTC)")), 0, False),
        (comment_chunk(MOTH.format("17:00:00", " (UTC-5)")), 0, False),
        (comment_chunk(MOTH.format("18:30:00", " (UTC-3:30)")), 0, False),
        (comment_chunk(MOTH.format("21:30:00", " (UTC-0:30)")), 0, False),
        (comment_chunk(MOTH.format("23:05:00", " (UTC+1: 5)")), 0, False),
        (comment_chunk("Recorded at 23:00:00 31/01/2030 (UTC+1) during deployment 94F"), 0, False),
        (guano_chunk("2030-01-31T17:00:00.250-05:00"), 0.25, False),
        (guano_chunk("2030-01-31 17:00:00-5:00"), 0, False),
        (guano_chunk("2030-01-31T17:00:00-5"), 0, False),
        (guano_chunk("2030-01-31T22:00:00Z"), 0, False),
        (guano_chunk("2030-01-31T22:00:00"), 0, True),
        (bext_chunk("2030-01-31", "22:00:00", 79_200 * RATE + 12_000), 0.25, True),
        (bext_chunk("2030:01:31", "22-00-00", 0), 0, True),
        (bext_chunk("2030-01-31", "00:00:00", 79_200 * RATE), 0, True),
        (bext_chunk("2030-01-31", "22:00:00", 3600 * RATE), 0, True),  # an editor's timeline
        (guano_chunk("2030-01-31T17:00:00") + comment_chunk(MOTH.format("22:00:00", "")), 0, False),
    ],
    ids=lambda value: "",
)
def test_the_start_time_in_a_header(tmp_path, header, shift_s, assumed):
    for place in ("before", "after"):
        recording = read(tmp_path, **{place: header})[1]
        assert recording.start_utc == TEN + dt.timedelta(seconds=shift_s)
        assert recording.provenance.utc_assumed == assumed


def test_a_header_wins_over_a_name_and_a_contradiction_is_noted(tmp_path):
    zoned, local = guano_chunk("2030-01-31T22:00:00Z"), guano_chunk("2030-01-31T17:00:00")
    for name, header, options, noted in [
        ("20300131_170000.wav", zoned, {"time_zone": "UTC+9"}, False),
        ("20300131_170000-0500.wav", local, {}, False),
        ("20300131_220000Z.wav", local, {}, False),
        ("20300131_170000.wav", local, {"time_zone": "America/New_York"}, False),
        ("20300131_171234.wav", zoned, {}, True),
        ("20300131_220000.wav", local, {"time_pattern": "%Y%m%d_%H%M%S"}, True),
        ("20300131_220000.wav", guano_chunk("yesterday"), {}, True),
        ("20300131_220000.wav", guano_chunk("2030-01-31"), {}, True),
        ("20300131_171234.wav", bext_chunk("2030-01-31", "22:00:00", 0), {}, True),
        # An editor's day of saving, and clocks that were left blank.
        ("20300131_220000.wav", bext_chunk("2031-05-05", "10:11:12", 0), {}, True),
        ("20300131_220000.wav", bext_chunk("2030-01-31", "00:00:00", 0), {}, True),
        ("20300131_220000.wav", bext_chunk("2030-01-31", "", 0), {}, False),
    ]:
        recording = read(tmp_path, name, options=options, after=header)[1]
        assert (recording.start_utc, bool(recording.notes)) == (TEN, noted), name


@pytest.mark.parametrize("version", [1, 2])
def test_harp_gives_its_duty_cycle_and_true_rate_also_in_flac(tmp_path, version):
    starts = [TEN + dt.timedelta(seconds=seconds) for seconds in (0, 0.5, 600.125)]
    harp = harp_chunk([(start, 1600) for start in starts], 3200, version=version)
    soundfile.write(tmp_path / "a.x.flac", CODES, RATE)
    flac = (tmp_path / "a.x.flac").read_bytes()
    block = b"\2" + (4 + len(harp)).to_bytes(3) + b"riff" + harp
    (tmp_path / "a.x.flac").write_bytes(flac[:42] + block + flac[42:])
    for _, recording in [read(tmp_path, before=harp), read_all(tmp_path / "a.x.flac")]:
        assert (recording.start_utc, recording.sample_rate_hz) == (TEN, 3200)
        assert recording.gaps == ((3200, 599.125),)


def test_guano_gives_the_true_rate_of_a_time_expanded_file(tmp_path):
    for factor, rate in [(10, 10 * RATE), (1, RATE)]:  # the second has been resampled since
        text = f"GUANO|Version: 1.0\nTE: {factor}\nSamplerate: {10 * RATE}\n".ljust(60)
        assert read(tmp_path, after=chunk(b"guan", text.encode()))[1].sample_rate_hz == rate


def test_counts_that_run_on_a_day_later_do_not_join(tmp_path):
    for number, day in enumerate([30, 31]):
        bext = bext_chunk(f"2030-01-{day}", "22:00:00", 79_200 * RATE + 4800 * number)
        read(tmp_path, f"T{number}.WAV", before=bext)
    assert [s.parts[0].start_utc.day for s in plan_sequences(find_recordings(tmp_path))] == [30, 31]


def test_the_quiet_that_a_triggered_audiomoth_left_out_is_a_gap(tmp_path):
    block = np.zeros((256, 1), np.int16)
    block[:32, 0] = [1 if 376 >> bit & 1 else -1 for bit in range(32)]
    comment = comment_chunk(MOTH.format("22:00:00", "") + " Amplitude threshold was 512.")
    recording = read(tmp_path, codes=np.vstack([CODES, block, CODES]), before=comment)[1]
    assert recording.gaps == ((5056, 2.0),)


def test_the_tracks_of_a_split_take_are_joined_by_their_counts_across_midnight(tmp_path):
    first = 86_400 * RATE - 7200
    for track in (1, 2):
        for number, skip in enumerate([0, 0, 0, 1]):
            count = (first + 4800 * number + skip) % (86_400 * RATE)
            stamp = ("2030-01-31", "23:59:59") if number < 2 else ("2030-02-01", "00:00:00")
            read(tmp_path, f"T001_{number}_Tr{track}.WAV", before=bext_chunk(*stamp, count))
    sequences = plan_sequences(find_recordings(tmp_path))
    names = [" ".join(part.path.stem[5:] for part in s.parts) for s in sequences]
    assert names == ["0_Tr1 1_Tr1 2_Tr1", "0_Tr2 1_Tr2 2_Tr2", "3_Tr1", "3_Tr2"]
    assert sequences[0].parts[2].start_utc == dt.datetime(2030, 2, 1, 0, 0, 0, 50_000, dt.UTC)
