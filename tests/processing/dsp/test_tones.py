"""Tones are removed, and nothing of the frame is taken for one."""

import numpy as np
import pytest
from support.signals import FOUR_PATHS, RATE, record

from tankbench import Frame, Settings, receive, score
from tankbench.processing.dsp.tones import cancel_tones
from tankbench.processing.stages import downconvert

PAPER = Frame(seed=1)


def heard(frame, lead_s=0.2, paths=FOUR_PATHS):
    samples = record(frame, [lead_s], paths=paths, snr_db=25, trail_s=lead_s)
    return downconvert(samples, RATE, frame)


@pytest.mark.parametrize(
    ("tones_hz", "drift_hz_s", "fading", "left_db"),
    [
        ([27_123.4, 31_999.9, 36_500.0], 0, 0, -24),
        ([27_123.4, 31_999.9, 36_500.0], 8, 0, -24),
        ([27_123.4, 31_999.9, 36_500.0], 0, 0.5, -20),
        ([30_000.0, 30_005.0], 0, 0, -18),
        (26_310 + 550.3 * np.arange(20), 0, 0, -18),
    ],
)
def test_tones_10_db_above_the_signal_end_far_below_it(tones_hz, drift_hz_s, fading, left_db):
    baseband = heard(PAPER)
    clean = baseband.samples[0].copy()
    t = np.arange(clean.size) / baseband.rate_hz - 0.6
    payload = np.abs(t - 0.08) < 0.4
    power = np.mean(np.abs(clean[payload]) ** 2)
    for f in tones_hz:
        size = np.sqrt(10 * power / len(tones_hz)) * (1 + fading * np.sin(4 * t + f))
        turns = (f - baseband.mix_hz) * t + drift_hz_s * t**2 / 2
        baseband.samples[0] += size * np.exp(2j * np.pi * turns)
    found = np.array(cancel_tones(baseband, PAPER, 0.2))
    left = np.mean(np.abs(baseband.samples[0] - clean)[payload] ** 2)
    assert 10 * np.log10(left / power) < left_db
    assert np.abs(found[:, None] - tones_hz).min(axis=0).max() < PAPER.spacing_hz


def boosted_pilots(**changes):
    """The prefix is whole cycles of each pilot, so each is a pure tone through the blocks."""
    grid = np.where(np.arange(1024) % 16, np.nan, 4 + 0j)
    return Frame(
        scheme="coherent", pilot_spacing=16, grid=grid, guard_s=256 / 12e3, seed=1, **changes
    )


ECHOES = [(1e-4 * i**1.1, np.cos(i * i)) for i in range(90)]


@pytest.mark.parametrize(
    ("frame", "lead_s", "paths"),
    [
        (PAPER, 0.2, FOUR_PATHS),
        (Frame(symbols=np.tile(PAPER.sent[0], (8, 1))), 0.2, ECHOES),
        (boosted_pilots(), 0.2, FOUR_PATHS),
        (boosted_pilots(preamble="none"), 0.0, FOUR_PATHS),
    ],
)
def test_a_frame_without_tones_is_left_as_it_is(frame, lead_s, paths):
    baseband = heard(frame, lead_s, paths)
    before = baseband.samples.copy()
    assert cancel_tones(baseband, frame, lead_s) == ()
    np.testing.assert_array_equal(baseband.samples, before)


def test_the_peaks_of_a_channel_are_not_taken_for_tones():
    frame = Frame(center_hz=12e3, bandwidth_hz=4e3, preamble_s=0.1, carriers=512, blocks=4, seed=1)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        paths = list(zip(rng.uniform(0, 9e-3, 5), rng.standard_normal(5), strict=True))
        assert cancel_tones(heard(frame, 0.03, paths), frame, 0.03) == ()


def test_tones_cost_few_bits_in_a_recording_that_ends_within_the_margin():
    samples = record(PAPER, paths=FOUR_PATHS, snr_db=25, trail_s=0.05)
    size, t = np.sqrt(20 / 3) * samples[20_000:90_000].std(), np.arange(samples.size) / RATE
    samples += sum(size * np.cos(2 * np.pi * f * t) for f in (27_153.1, 32_202.6, 35_244.4))
    rates = [
        score(result.soft["single"], PAPER).ber
        for cancel in (True, False)
        for result in receive(samples, RATE, PAPER, Settings("single", cancel_tones=cancel))
    ]
    assert rates[0] < 1e-3 and rates[1] > 1e-2
