"""Every form of a recording gives the samples, and the frames, of its clean twin."""

import dataclasses

import numpy as np
import pytest
import scipy.io
import soundfile
from scipy.signal import lfilter, resample_poly
from support.formats import (
    FORMS,
    LAYOUT,
    RATE,
    baseband,
    find_recordings,
    noise_codes,
    read_all,
    wav_bytes,
    write_mat73,
    write_sigmf,
)

from tankbench.datasets.archive import plan_sequences
from tankbench.datasets.formats import ReadOptions, open_recording
from tankbench.processing.errors import InputError
from tankbench.processing.receiver import receive
from tankbench.processing.settings import Settings
from tankbench.processing.waveform.frame import Frame
from tankbench.processing.waveform.transmitter import transmit

FRAME = Frame(**LAYOUT, seed=3)


@pytest.mark.parametrize("name", FORMS)
def test_each_form_reads_back_exactly_in_any_pieces(tmp_path, name):
    write, options = FORMS[name]
    codes, path, options = noise_codes(), tmp_path / name, ReadOptions(**options)
    write(path, codes)
    before = path.read_bytes(), path.stat().st_mtime_ns
    assert find_recordings([tmp_path], options) == [path]
    with open_recording(path, options) as recording:
        assert (recording.length, recording.channels) == codes.shape
        assert recording.sample_rate_hz == pytest.approx(RATE, rel=1e-12)
        assert recording.cut_short == name.startswith("unfinalised")
        for start, stop in [(4000, 5000), (0, 5000), (17, 18), (9, 9), (5000, 5000), (3, 4100)]:
            piece = recording.read(start, stop)
            assert piece.dtype == np.float32
            np.testing.assert_array_equal(piece, codes[start:stop] / 32768)
            piece[:] = 0  # the caller's to change
    assert (path.read_bytes(), path.stat().st_mtime_ns) == before


@pytest.mark.parametrize("name", FORMS)
def test_random_damage_gives_samples_or_a_message_with_the_name(tmp_path, name):
    write, options = FORMS[name]
    path = tmp_path / name
    write(path, noise_codes(300))
    whole, rng = path.read_bytes(), np.random.default_rng(1)
    for trial in range(24):
        data = bytearray(whole[: rng.integers(len(whole))] if trial % 4 == 0 else whole)
        for position in rng.integers(min(len(whole), 250), size=trial % 4):
            data[position] = rng.choice([0, 255, rng.integers(256)])
        path.write_bytes(data)
        try:
            samples, recording = read_all(path, **options)
        except InputError as error:
            assert path.name in str(error)
        else:
            assert samples.shape == (recording.length, recording.channels)


@pytest.fixture(scope="module")
def clean():
    """Two frames on two hydrophones, and what the receiver makes of them."""
    one = np.pad(transmit(FRAME, RATE), 6000)
    signal = np.tile(one, 2)[:, None] * [9000, 6000]
    codes = (signal + np.random.default_rng(0).normal(0, 100, signal.shape)).astype(np.int16)
    return codes, decode(codes, RATE)


def decode(samples, rate, center_hz=None):
    results = receive(samples, rate, FRAME, Settings(methods=("single",)), center_hz=center_hz)
    return [(r.start_s, r.soft["single"]) for r in results if r.status == "ok"]


def assert_twin(found, expected):
    assert len(found) == len(expected) == 2
    for (start_s, soft), (clean_start_s, _) in zip(found, expected, strict=True):
        assert start_s == pytest.approx(clean_start_s, abs=1e-4)
        np.testing.assert_array_equal(np.rint(np.angle(soft) / (np.pi / 2)) % 4, FRAME.sent)


def with_nans(codes):
    samples = codes / 32768
    samples[::997] = np.nan
    return samples


@pytest.mark.parametrize(
    "spoil",
    [
        lambda c: c / 32768 + 0.6,
        lambda c: c * 1e-12,
        lambda c: np.clip(c / 6000, -1, 1),
        with_nans,
        lambda c: c[:-2000] / 32768,
    ],
    ids=["offset", "low level", "clipped", "NaNs", "short"],
)
def test_spoiled_samples_give_the_frames_of_their_twin(tmp_path, clean, spoil):
    soundfile.write(tmp_path / "a.wav", spoil(clean[0]), RATE, "FLOAT")
    assert_twin(decode(read_all(tmp_path / "a.wav")[0], RATE), clean[1])


def as_ci16(path, z):
    pairs = np.stack([z.real, z.imag], axis=-1).astype("<i2")
    write_sigmf(path, pairs, "ci16_le", RATE / 4, [{"frequency": 11_000}])


GIVEN = {"sample_rate_hz": RATE / 4, "center_hz": 11_000}
BASEBAND = {
    "a.sigmf-meta": (lambda p, z: write_sigmf(p, z, "cf32_le", RATE / 4), {"center_hz": 11_000}),
    "b.sigmf-meta": (as_ci16, {}),
    "a.mat": (lambda p, z: scipy.io.savemat(p, {"z": z, "fs": RATE / 4, "fc": 11e3}), {}),
    "b.mat": (lambda p, z: scipy.io.savemat(p, {"z": z.T}, do_compression=True), GIVEN),
    "c.mat": (lambda p, z: write_mat73(p, z=z, fs=RATE / 4, fc=11e3), {}),
    "a.npy": (np.save, GIVEN),
    "a.iq": (lambda p, z: z.tofile(p), GIVEN | {"dtype": "cfloat32", "channels": 2}),
    "a.cfile": (lambda p, z: z.tofile(p), GIVEN | {"channels": 2}),
    "a.cs16": (lambda p, z: z.view("f4").astype("<i2").tofile(p), GIVEN | {"channels": 2}),
    "a.txt": (np.savetxt, GIVEN),
}


@pytest.mark.parametrize("name", BASEBAND)
def test_complex_baseband_gives_the_frames_of_its_twin(tmp_path, clean, name):
    write, options = BASEBAND[name]
    write(tmp_path / name, baseband(clean[0], 11_000))
    assert find_recordings(tmp_path, ReadOptions(**options)) == [tmp_path / name]
    samples, recording = read_all(tmp_path / name, **options)
    assert samples.dtype == np.complex64
    assert_twin(decode(samples, recording.sample_rate_hz, recording.center_hz), clean[1])
    if options:
        without = dataclasses.replace(ReadOptions(**options), center_hz=None)
        with pytest.raises(InputError, match="--center-frequency"):
            open_recording(tmp_path / name, without)


def test_two_real_channels_are_i_and_q_given_a_centre(tmp_path, clean):
    soundfile.write(
        tmp_path / "a.wav", baseband(clean[0][:, :1], 11_000).view("f4") / 32768, 12_000
    )
    samples, recording = read_all(tmp_path / "a.wav", center_hz=11_000)
    assert_twin(decode(samples, recording.sample_rate_hz, recording.center_hz), clean[1])


@pytest.mark.parametrize("snr_db", [10, 40])
def test_two_hydrophones_stay_so_given_a_centre_and_i_and_q_at_their_rate_do_not(
    tmp_path, clean, snr_db
):
    rng, signal = np.random.default_rng(snr_db), clean[0] / 32768
    signal = np.pad(signal, [(8 * RATE, 1000), (0, 0)])
    level = np.sqrt(np.mean(clean[0] ** 2.0) * RATE / 8000) / 32768 * 10 ** (-snr_db / 20)
    # The sea's noise is strongest at low frequencies.
    noise = lfilter([1, -0.8], [1, -0.98], rng.normal(0, level, signal.shape), axis=0)
    mixed = resample_poly(baseband(signal[:, :1], 12_000), 4, 1).astype("c8").view("f4")
    for name, samples, channels in [("real", signal, 2), ("mixed", mixed[: len(signal)], 1)]:
        soundfile.write(tmp_path / f"{name}.wav", samples + noise, RATE, "FLOAT")
        recording = read_all(tmp_path / f"{name}.wav", center_hz=12_000)[1]
        assert recording.channels == channels and "I and Q" in recording.notes[0]
    named = (tmp_path / "real.wav").rename(tmp_path / "run_IQ.wav")
    assert read_all(named, center_hz=12_000)[1].channels == 1


def test_a_frame_across_two_files_is_found_once(tmp_path, clean):
    codes = np.pad(clean[0], [(RATE - 9000, 0), (0, 0)])
    (tmp_path / "r_20200101_000000.wav").write_bytes(wav_bytes(codes[:RATE]))
    (tmp_path / "r_20200101_000001.wav").write_bytes(wav_bytes(codes[RATE:]))
    (sequence,) = plan_sequences(find_recordings(tmp_path))
    with sequence.open() as joined:
        assert_twin(decode(joined.read(RATE - 9000), RATE), clean[1])
