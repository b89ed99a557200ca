"""Log-likelihood ratios must predict the errors that are then made."""

import numpy as np
import pytest
from scipy import optimize, special
from support.signals import FOUR_PATHS, RATE, record

from tankbench import Frame, Settings, receive
from tankbench.processing.demod.result import Demodulation

COMB = {"scheme": "coherent", "pilot_spacing": 4}


def margins(llrs, frame):
    """Each data bit's LLR, positive where it is right."""
    return (llrs * (1 - 2.0 * frame.alphabet.to_bits(frame.sent)))[frame.data_mask].ravel()


def loss_bits(values):
    return np.logaddexp(0, -values).mean() / np.log(2)


def best_scale(values):
    return optimize.minimize_scalar(lambda s: loss_bits(s * values), bounds=(0, 5)).x


def noise(frame, variance):
    rng = np.random.default_rng(4)
    return rng.standard_normal((*frame.symbol_shape, 2)) @ [1, 1j] * np.sqrt(variance / 2)


@pytest.mark.parametrize(
    ("changes", "snr_db"),
    [
        ({}, 7),
        ({}, 13),
        ({"psk_order": 2}, 6),
        ({"scheme": "time-differential"}, 8),
        (COMB, 3),
        (COMB | {"constellation": "16qam"}, 14),
    ],
)
def test_llrs_are_calibrated_on_a_selective_channel(changes, snr_db):
    frame = Frame(seed=3, **changes)
    samples = record(frame, paths=FOUR_PATHS, snr_db=snr_db, seed=21)
    (result,) = receive(samples, RATE, frame, Settings(["single", "pfft"]))
    for method in result.soft:
        values = margins(result.llr(method), frame)
        assert 0.75 < best_scale(values) < 1.35
        predicted = special.expit(-np.abs(values)).mean()
        assert predicted == pytest.approx(np.mean(values < 0), rel=0.5)
        # The symbols' own weights tell more than the symbols alone.
        alone = Demodulation(result.soft[method]).llr(frame)
        assert loss_bits(values) < loss_bits(margins(alone, frame))


def test_noise_that_varies_over_band_and_time_is_found():
    frame = Frame(seed=3, **COMB)
    variance = np.outer([1, 1, 4, 1, 1, 1, 1, 1], np.geomspace(0.02, 0.3, 1024))
    soft = frame.symbol_values + noise(frame, variance)
    told, found = (margins(Demodulation(soft, v).llr(frame), frame) for v in (variance, None))
    assert np.median(found / told) == pytest.approx(1, abs=0.1)
    assert loss_bits(found) < 1.1 * loss_bits(told)


def test_a_clean_lock_on_the_wrong_carrier_is_not_believed():
    frame = Frame(seed=3)
    soft = np.roll(frame.symbol_values, 1, axis=1) + noise(frame, 0.01)
    assert loss_bits(margins(Demodulation(soft).llr(frame), frame)) < 1.02


@pytest.mark.parametrize("changes", [{}, COMB])
def test_lost_symbols_say_nothing_and_perfect_ones_stay_finite(changes):
    frame = Frame(seed=3, **changes)
    soft = frame.symbol_values.copy()
    soft[5] = 0
    llrs = Demodulation(soft).llr(frame)
    assert np.isfinite(llrs).all() and not llrs[5].any()
    assert (margins(llrs, frame) > 20).mean() > 0.85
    assert not Demodulation(0 * soft).llr(frame).any()
