"""Samples that the recorder dropped."""

import dataclasses

import numpy as np
import pytest
from scipy import signal
from support.signals import FOUR_PATHS, RATE, record, short_frame

from tankbench import Frame, propagate
from tankbench.processing import stages

FRAMES = {
    "paper": Frame(seed=1),
    "no-postamble": Frame(seed=1, postamble=False),
    "zero-padded": Frame(seed=1, guard="zp", postamble=False),
    "16qam": Frame(seed=1, scheme="coherent", constellation="16qam", pilot_spacing=4),
    "training": Frame(seed=1, scheme="coherent", training_blocks=1),
    "time": Frame(seed=1, scheme="time-differential", training_blocks=1, postamble=False),
}


def dropped(samples, frame, block, count, rate=RATE):
    first = round((0.1 + frame.payload_span_s[0] + block * frame.block_period_s) * rate)
    return np.delete(samples, np.s_[first : first + count], axis=0)


def wrong_blocks(reception, frame):
    decided = frame.alphabet.nearest(stages.demodulate(reception, "single"))
    shares = ((decided != frame.sent) & frame.data_mask).mean(axis=1)
    return set(np.flatnonzero(shares > 0.01) + frame.blocks - shares.size)


@pytest.mark.parametrize("count", [32, 512, 4000])
@pytest.mark.parametrize("name", FRAMES)
def test_a_dropout_is_counted_and_costs_only_its_own_block(name, count):
    frame = FRAMES[name]
    samples = record(frame, paths=FOUR_PATHS, doppler=1e-3, snr_db=28)
    (found,) = stages.synchronise(dropped(samples, frame, 3.3, count), RATE, frame)
    assert (found.status, found.reception.dropped) == ("ok", count)
    assert f"dropped samples within this frame ({count} near 0." in found.reception.notes[0]
    assert found.reception.doppler == pytest.approx(1e-3, abs=5e-6)
    assert wrong_blocks(found.reception, frame) <= ({3, 4} if name == "time" else {3})


@pytest.mark.parametrize(
    ("block", "count", "lost"), [(0.5, 512, {0}), (7.5, 512, {7}), (2.5, 16_384, {2, 3, 4})]
)
def test_a_postamble_shows_dropouts_at_the_ends_and_those_longer_than_a_block(block, count, lost):
    frame = FRAMES["paper"]
    (found,) = stages.synchronise(dropped(record(frame), frame, block, count), RATE, frame)
    assert (found.status, found.reception.dropped) == ("ok", pytest.approx(count, abs=1))
    assert wrong_blocks(found.reception, frame) <= lost


def test_a_short_dropout_is_placed_after_the_blocks_that_it_spared():
    frame = Frame(8000, 4000, 256, 4, pilots=60, seed=2)
    samples = dropped(record(frame, snr_db=22, rate=24_000), frame, 1.85, 128, 24_000)
    (found,) = stages.synchronise(samples, 24_000, frame)
    assert "128 near 0.2" in found.reception.notes[0]


def test_qam_blocks_that_share_no_pilots_raise_no_false_alarm():
    roles = np.where((np.arange(256) + 2 * np.arange(6)[:, None]) % 4, 2, 1)
    grid = {"scheme": "coherent", "constellation": "16qam", "roles": roles, "seed": 1}
    frame = Frame(carriers=256, blocks=6, guard="zp", postamble=False, **grid)
    samples = record(frame, 0.1 + 0.5 * np.arange(3), paths=FOUR_PATHS)
    assert [one.reception.notes for one in stages.synchronise(samples, RATE, frame)] == [()] * 3


def test_two_dropouts_on_two_hydrophones():
    frame = short_frame(blocks=24, carriers=512)
    both = [record(frame, paths=[(s, 1), (0.002, 0.4)], seed=n) for n, s in enumerate((0, 0.001))]
    samples = dropped(dropped(np.transpose(both), frame, 16.5, 256), frame, 5.5, 128)
    (found,) = stages.synchronise(samples, RATE, frame)
    assert (found.status, found.reception.dropped) == ("ok", 384)
    assert wrong_blocks(found.reception, frame) <= {5, 16}


def test_a_complex_recordings_mixer_stands_still_during_a_dropout():
    frame, samples = FRAMES["training"], record(FRAMES["training"], paths=FOUR_PATHS)
    mixed = signal.hilbert(samples) * np.exp(-2j * np.pi * 31_000 * np.arange(samples.size) / RATE)
    baseband = dropped(signal.resample_poly(mixed, 1, 4), frame, 4.5, 100, RATE / 4)
    (found,) = stages.synchronise(baseband, RATE / 4, frame, center_hz=31_000)
    assert found.reception.dropped == 100
    assert wrong_blocks(found.reception, frame) <= {4}


@pytest.mark.parametrize("name", ["paper", "no-postamble", "16qam"])
def test_hard_water_and_bursts_are_no_dropouts(name):
    frame, rng = FRAMES[name], np.random.default_rng(0)
    tables = [{"acceleration_m_s2": a} for a in (0.03, -0.2, 1)] + [{"snr_db": 6}, {}, {}]
    for seed, table in enumerate(tables):
        samples = propagate(frame, table, RATE, seed=seed).samples[:, 0]
        if not table:
            samples[rng.integers(RATE // 3, RATE // 2) :][:500] = (
                30 * samples.std() * rng.standard_normal(500)
            )
        (found,) = stages.synchronise(samples, RATE, frame)
        assert (found.status, found.reception.dropped) == ("ok", 0)


@pytest.mark.parametrize(
    "changes",
    [{"gap_s": 0.0305}, {"guard_s": 0.0165}, {"blocks": 9}, {"carriers": 4096, "blocks": 2}],
)
def test_a_wrong_description_is_no_dropout(changes):
    frame = FRAMES["paper"]
    samples = record(frame, paths=FOUR_PATHS, trail_s=0.3)
    (found,) = stages.synchronise(samples, RATE, dataclasses.replace(frame, **changes))
    assert found.reception.dropped == 0
