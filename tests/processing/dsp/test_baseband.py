import numpy as np
import pytest

from tankbench import ConfigError
from tankbench.processing import stages
from tankbench.processing.dsp.baseband import Baseband
from tankbench.processing.interpolation import sinc_table


@pytest.mark.parametrize(("doppler", "rate_hz"), [(0, 1000), (0.02, 700), (-0.01, 9000)])
def test_resampling_matches_the_closed_form_and_is_zero_beyond_the_ends(doppler, rate_hz):
    tone_hz, starts_s = 5270, np.array([-0.1, 0.3217, 0.95, 7])
    samples = np.exp(2j * np.pi * 270 * np.arange(1000) / 1000).astype(np.complex64)
    out = Baseband(samples[None], 1000, 5000).resample(0, starts_s, doppler, rate_hz, 500, 4900)
    own_s = np.arange(500) / rate_hz
    times_s = starts_s[:, None] + own_s / (1 + doppler)
    expected = np.exp(2j * np.pi * (tone_hz * times_s - 4900 * own_s))
    inside, outside = (times_s > 0.008) & (times_s < 0.99), (times_s < 0) | (times_s > 1)
    np.testing.assert_allclose(out[inside], expected[inside], atol=1.5e-3)
    assert not out[outside].any()


@pytest.mark.parametrize(
    ("arguments", "named"),
    [((np.ones((4, 2)), [1]), "samples"), (([1.0], [1j]), "positions"), (([1.0], [0], 0), "taps")],
)
def test_interpolation_checks_its_arguments(arguments, named):
    with pytest.raises(ConfigError, match=named):
        stages.interpolate(*arguments)


@pytest.mark.parametrize("size", [0, 15, 16, 17, 200])
def test_resampling_equals_a_plain_sum_over_the_taps_up_to_the_last_sample(size):
    held = np.random.default_rng(size).standard_normal((size, 4), np.float32).view(np.complex64)
    samples = held.T  # a hydrophone's samples need not lie side by side
    out = Baseband(samples, 1, 0).resample(1, np.array([-3.0]), 0, 4, 900, 0)[0]
    expected = np.zeros(900, complex)
    for i in range(900):
        first, quarter = divmod(i - 4 * (3 + 7), 4)
        if 0 <= first < size - 16:
            expected[i] = samples[1, first : first + 16] @ sinc_table(16, 4)[quarter]
    np.testing.assert_allclose(out, expected, atol=1e-5)
