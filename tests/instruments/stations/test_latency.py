"""Finding a waveform with no trigger."""

import numpy as np
import pytest

from tankbench.instruments.stations.latency import find_waveform


@pytest.mark.parametrize("lag", [0, 5000, 100_000, None])
def test_the_waveform_is_found_at_any_latency_and_never_too_soon(lag):
    rng, t = np.random.default_rng(1), np.arange(2400) / 48_000
    waveform = np.tile(np.cos(2 * np.pi * (4000 + 4e4 * t) * t), 8)  # its parts match each other
    heard = rng.normal(0, 1, (170_000, 2))
    heard[60_000, 0] = 500  # a click
    if lag is not None:
        heard[lag : lag + waveform.size, 1] += 1.5 * waveform
    found = {
        find_waveform(heard[:n], waveform, 144_000, 48_000) for n in range(20_000, 170_000, 9000)
    }
    # Where the waveform repeats itself, a later repeat is as good, and only records for longer.
    assert all(lag <= one <= lag + 7200 for one in found - {None})
    assert (found == {None}) == (lag is None)
