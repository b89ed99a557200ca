import dataclasses

import numpy as np
import pytest
import soundfile
from scipy import signal
from support import SHARED, needs_shared
from support.signals import (
    FOUR_PATHS,
    RATE,
    literal_waveform,
    noise_rms,
    record,
    short_frame,
    through,
)

from tankbench.processing import stages
from tankbench.processing.errors import InputError
from tankbench.processing.metrics import score
from tankbench.processing.receiver import receive
from tankbench.processing.settings import Settings
from tankbench.processing.waveform.frame import Frame, Preamble
from tankbench.processing.waveform.transmitter import transmit

SINGLE = Settings(methods=["single"])
LOW_BAND = {"center_hz": 12_000, "bandwidth_hz": 8000}


def errors(result, frame):
    return score(result.soft["single"], frame).bit_errors


def find(samples, frame, rate=RATE):
    return receive(samples, rate, frame, SINGLE)


def noise_preamble():
    taps = signal.firwin(301, [26_500, 37_500], pass_zero=False, fs=RATE)
    return Preamble(np.convolve(np.random.default_rng(7).standard_normal(3500), taps), RATE)


@pytest.mark.parametrize("seed", range(16))
def test_any_frame_from_the_defining_sum_is_decoded(seed):
    rng = np.random.default_rng(seed)
    bandwidth = rng.uniform(2000, 9000)
    frame = Frame(
        center_hz=bandwidth * rng.uniform(0.6, 2),
        bandwidth_hz=bandwidth,
        carriers=int(rng.integers(8, 150)),
        blocks=int(rng.integers(1, 6)),
        guard=["cp", "zp"][seed % 2],
        guard_s=rng.uniform(0.002, 0.02),
        psk_order=[2, 4, 8, 16][seed // 2 % 4],
        pilots=int(rng.integers(0, 7)),
        preamble_s=rng.uniform(0.03, 0.1),
        gap_s=rng.uniform(0.003, 0.04) * (seed % 4 > 0),  # only a prefix can stand in for the gap
        postamble=seed < 12,
        seed=seed,
    )
    rate, start_s, doppler = (
        frame.high_hz * rng.uniform(2.2, 9),
        rng.uniform(0, 0.2),
        rng.uniform(-1e-2, 1e-2),
    )
    t = np.arange(int((frame.duration_s + 0.3) * rate)) / rate
    chirps, blocks = literal_waveform(frame, (t - start_s) * (1 + doppler))
    samples = chirps * rng.uniform(3, 30) + blocks + 0.02 * rng.standard_normal(t.size) + 5
    (result,) = find(samples, frame, rate)
    assert result.status == "ok"
    # A chirp trades delay against Doppler, which a tiny frame with no postamble pins less well.
    assert result.start_s == pytest.approx(start_s, abs=(0.1 if frame.postamble else 1) / bandwidth)
    assert errors(result, frame) == 0


@pytest.mark.parametrize("doppler", [-1e-2, -3.3e-3, 0, 1e-4, 6.1e-3, 1e-2])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"postamble": False},
        {"postamble": False, "guard": "zp"},
        {"postamble": False, "pilots": 0},
        {"preamble": noise_preamble()},
    ],
    ids=["postamble", "cp-alone", "zp-alone", "no-pilots", "noise-preamble"],
)
def test_doppler_is_measured_within_2e_5(changes, doppler):
    frame = Frame(seed=1, **changes)
    (result,) = find(record(frame, paths=FOUR_PATHS, doppler=doppler, snr_db=12), frame)
    assert result.doppler == pytest.approx(doppler, abs=2e-5)
    assert result.start_s == pytest.approx(0.1, abs=3e-5)
    assert errors(result, frame) < 0.04 * frame.sent.size * 2


def test_doppler_survives_the_strongest_path_changing_within_the_frame():
    frame = Frame(seed=1)
    sent = np.pad(transmit(frame, RATE, 2e-3), RATE // 10)
    fade = np.linspace(1, 0.4, sent.size)
    samples = sent * fade + np.roll(sent, 150) * fade[::-1]
    (result,) = find(samples + 1e-3 * np.random.default_rng(0).standard_normal(sent.size), frame)
    assert result.doppler == pytest.approx(2e-3, abs=2e-5)


@pytest.mark.parametrize("guard", ["cp", "zp"])
def test_timing_keeps_earlier_weaker_paths_within_the_guard(guard):
    frame = Frame(carriers=2048, blocks=2, guard=guard, seed=1)
    paths = [(0, 0.3), (0.009, 1), (0.0145, 0.25)]
    (result,) = find(record(frame, paths=paths, snr_db=40), frame)
    timing = result.reception.best.timing
    assert result.start_s == pytest.approx(0.109, abs=1e-5)
    assert timing.first_s <= -0.009 and timing.last_s >= 0.0055
    assert result.reception.echoes() == pytest.approx((0.0145, 0), abs=5e-4)
    assert errors(result, frame) == 0


@pytest.mark.parametrize(
    "changes", [{}, {"postamble": False}, {"gap_s": 0}, {"carriers": 64, "blocks": 200}]
)
@pytest.mark.parametrize("silence", ["none", "short", "as long as the payload"])
@pytest.mark.parametrize("doppler", [0, 8e-3])
def test_preambles_are_told_from_postambles(changes, silence, doppler):
    frame = short_frame(**changes)
    pause_s = {"none": 0, "short": 0.021}.get(silence, frame.duration_s - 2 * frame.preamble_s)
    starts_s = np.arange(4) * (frame.duration_s + pause_s) / (1 + doppler)
    results = find(record(frame, starts_s, doppler=doppler, snr_db=20, trail_s=0), frame)
    assert [result.status for result in results] == ["ok"] * 4
    assert [result.start_s for result in results] == pytest.approx(starts_s, abs=3e-5)
    assert [errors(result, frame) for result in results] == [0] * 4


@pytest.mark.parametrize("pause_s", [0, 0.1, 0.177])
def test_frames_cut_off_at_either_end_are_reported(pause_s):
    frame = short_frame()
    starts_s = np.arange(3) * (frame.duration_s + pause_s)
    samples = record(frame, starts_s)[int(0.13 * RATE) : int((starts_s[2] + 0.13) * RATE)]
    results = find(samples, frame)
    assert [result.status for result in results] == ["truncated", "ok", "truncated"]
    assert [result.start_s for result in results] == pytest.approx(starts_s - 0.13, abs=1e-4)
    assert [bool(result.soft) for result in results] == [False, True, False]


@pytest.mark.parametrize(("lost", "status"), [(0, "no_preamble"), (1, "no_postamble")])
def test_a_frame_with_its_preamble_or_postamble_lost_is_still_decoded(lost, status):
    frame = short_frame()
    samples = record(frame, doppler=4e-3)
    samples[int((0.095 + lost * (frame.duration_s - 0.05)) * RATE) :][: int(0.06 * RATE)] = 0
    (result,) = find(samples, frame)
    assert (result.status, errors(result, frame)) == (status, 0)
    assert result.start_s == pytest.approx(0.1, abs=1e-4)


@pytest.mark.parametrize("postamble", [True, False])
def test_a_late_echo_is_not_another_frame(postamble):
    frame = Frame(seed=1, postamble=postamble)
    (result,) = find(record(frame, paths=[(0, 1), (0.12, 0.4)], trail_s=1), frame)
    assert result.start_s == pytest.approx(0.1, abs=1e-5)


def test_a_weak_frame_is_found_beside_a_strong_one():
    frame = short_frame()
    sent = np.pad(transmit(frame, RATE), 2000)
    samples = np.concatenate([sent, sent / 1000, sent])
    samples += noise_rms(frame, sent / 1000, 20) * np.random.default_rng(0).standard_normal(
        samples.size
    )
    assert [(r.status, errors(r, frame)) for r in find(samples, frame)] == [("ok", 0)] * 3


def test_a_recording_without_noise_holds_no_ghosts():
    frame = short_frame(postamble=False)
    (result,) = find(np.pad(transmit(frame, RATE), 3 * RATE), frame)
    assert result.start_s == pytest.approx(3, abs=1e-6)


def disturbances(size):
    rng = np.random.default_rng(1)
    t = np.arange(size) / RATE
    return {
        "clicks": 300 * rng.standard_normal(size) * (rng.random(size) < 5e-4),
        "tone": 5 * np.sin(2 * np.pi * 31_234.5 * t),
        "bursts": 3 * rng.standard_normal(size) * (t % 0.4 < 0.003),
        "hum": 100 * np.sin(2 * np.pi * 50 * t) + 1000,
        "whistle": 0.1 * np.sin(2 * np.pi * 32_000 * t + 2000 * np.sin(2 * np.pi * 2 * t)),
    }


@pytest.mark.parametrize("kind", ["clicks", "tone", "bursts", "hum", "whistle"])
@pytest.mark.parametrize("postamble", [True, False])
def test_disturbances_neither_hide_frames_nor_make_them(kind, postamble):
    frame = short_frame(postamble=postamble)
    samples = record(frame, [1.0, 6.0], snr_db=5, trail_s=3)
    results = find(samples + disturbances(samples.size)[kind], frame)
    # The tone buries the blocks. With no postamble either, the scale is open, and a chirp trades
    # a scale of 1e-2 against 1.3 ms.
    within_s = 1.6e-3 if kind == "tone" and not postamble else 1e-4
    assert [result.start_s for result in results] == pytest.approx([1, 6], abs=within_s)


@needs_shared
@pytest.mark.parametrize("band", [LOW_BAND, {"center_hz": 2500, "bandwidth_hz": 3000}])
def test_recorded_impulsive_noise_holds_only_the_frames_mixed_into_it(band):
    frame = short_frame(postamble=False, **band)
    sent = transmit(frame, 48_000)
    for path in sorted((SHARED / "noise").glob("*.wav")):
        noise, rate = soundfile.read(path)
        assert find(noise, frame, rate) == []
        f, density = signal.welch(noise, rate)
        power = np.trapezoid(density[(f >= frame.low_hz) & (f <= frame.high_hz)], dx=f[1])
        for second in range(1, 9):
            noise[second * rate :][: sent.size] += sent * np.sqrt(power / np.mean(sent**2))
        assert [r.start_s for r in find(noise, frame, rate)] == pytest.approx(range(1, 9), abs=3e-4)


@pytest.mark.parametrize("down", [3, 6, 8])
def test_complex_baseband_gives_the_passbands_result(down):
    frame = short_frame()
    samples = record(frame, paths=FOUR_PATHS, doppler=1e-4)
    mixed = signal.hilbert(samples) * np.exp(-2j * np.pi * 32_000 * np.arange(samples.size) / RATE)
    baseband = signal.resample(mixed[: mixed.size // down * down], mixed.size // down)
    (result,) = receive(baseband, RATE / down, frame, SINGLE, center_hz=32_000)
    (plain,) = find(samples, frame)
    assert result.start_s == pytest.approx(plain.start_s, abs=1e-6)
    assert np.median(np.abs(result.soft["single"] - plain.soft["single"])) < 0.01


def test_resampling_off_leaves_the_scale_in_but_still_measures_it():
    frame = Frame(seed=1)
    samples = record(frame, doppler=3e-4)
    (result,) = receive(samples, RATE, frame, dataclasses.replace(SINGLE, doppler="off"))
    assert result.doppler == 0
    assert result.reception.measured_doppler == pytest.approx(3e-4, abs=2e-6)
    assert score(result.soft["single"], frame).ber > 0.4


def test_echoes_beyond_the_guard_are_measured():
    frame = short_frame()
    sent = through(transmit(frame, RATE), [(0.1, 1), (0.12, 0.5)])
    (result,) = find(np.pad(sent, (0, 9600)), frame)
    assert result.reception.echoes() == pytest.approx((0.02, 0.25 / 1.25), rel=0.05)


@pytest.mark.parametrize("size", [0, 1, 100, 50_000])
def test_silence_holds_no_frame(size):
    assert find(np.zeros(size), short_frame()) == []


def test_too_slow_a_recording_is_refused():
    with pytest.raises(InputError, match=r"48000 Hz.*38000 Hz"):
        find(np.zeros(1000), short_frame(), 48_000)


def test_the_stages_one_by_one_give_what_the_whole_receiver_does():
    frame = short_frame()
    samples = record(frame, doppler=1e-4)
    (peaks,) = stages.detect(samples, RATE, frame)
    assert peaks[:, 0] == pytest.approx([0.1, 0.05 + frame.duration_s], abs=1e-4)
    (found,) = stages.synchronise(samples, RATE, frame)
    x = stages.filter_bank(found.reception.best.blocks)[:, 0, : frame.carriers]
    (result,) = find(samples, frame)
    np.testing.assert_allclose(x[::2, 1:] / x[::2, :-1], result.soft["single"][::2], atol=1e-5)
    np.testing.assert_array_equal(result.bits("single"), stages.to_bits(frame.sent, 4))


def test_downconversion_keeps_a_tone_in_the_band_and_drops_one_outside():
    t = np.arange(RATE) / RATE
    samples = 0.5 * np.cos(2 * np.pi * 37_000 * t + 1) + np.cos(2 * np.pi * 20_000 * t)
    baseband = stages.downconvert(samples, RATE, short_frame())
    t = np.arange(baseband.samples.shape[1]) / baseband.rate_hz
    expected = 0.5 * np.exp(2j * np.pi * (37_000 - baseband.mix_hz) * t + 1j)
    np.testing.assert_allclose(baseband.samples[0, 200:-200], expected[200:-200], atol=1e-4)


@pytest.mark.parametrize("gap_s", [0, 0.01])
def test_blocks_close_behind_the_preamble_are_not_taken_for_echoes(gap_s):
    frame = short_frame(gap_s=gap_s, preamble_s=0.04, guard_s=0.004, bandwidth_hz=4000)
    for seed in range(4):
        samples = record(dataclasses.replace(frame, seed=seed), seed=seed)
        spread_s, beyond = find(samples, frame)[0].reception.echoes()
        assert spread_s < 0.002 and beyond < 0.005


@pytest.mark.parametrize("postamble", [True, False])
@pytest.mark.parametrize(("delay_s", "gain"), [(0.02, 0.3), (0.07, 0.3), (-0.07, 0.3)])
def test_an_echo_in_silence_does_not_take_the_place_of_the_main_arrival(postamble, delay_s, gain):
    frame = short_frame(preamble_s=0.02, gap_s=0.2, guard_s=0.03, postamble=postamble)
    for seed in range(3):
        samples = record(frame, paths=[(0.1, 1), (0.1 + delay_s, gain)], snr_db=40, seed=seed)
        assert [r.start_s for r in find(samples, frame)] == pytest.approx([0.2], abs=1e-4)


@pytest.mark.parametrize(("pause_s", "snr_db"), [(0.38, 30), (0.42, 30), (0.47, 30), (0.417, -7)])
def test_a_pause_about_as_long_as_a_frame_is_no_frame(pause_s, snr_db):
    frame = short_frame(preamble_s=0.2, gap_s=0.15)
    starts_s = np.arange(3) * (frame.duration_s + pause_s)
    results = find(record(frame, starts_s, snr_db=snr_db), frame)
    assert [result.start_s for result in results] == pytest.approx(starts_s, abs=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"carriers": 64, "blocks": 16, "preamble_s": 0.025},
        {"carriers": 4096, "blocks": 2, "preamble_s": 0.03},
        {"carriers": 512, "pilots": 0, "guard": "zp"},
    ],
)
@pytest.mark.parametrize("doppler", [-9e-3, 1.6e-3])
def test_a_narrow_band_with_no_postamble_is_not_taken_for_its_neighbour(changes, doppler):
    frame = short_frame(bandwidth_hz=4000, postamble=False, **changes)
    (result,) = find(record(frame, doppler=doppler, snr_db=25), frame)
    assert result.doppler == pytest.approx(doppler, abs=2e-5)
    assert errors(result, frame) == 0
