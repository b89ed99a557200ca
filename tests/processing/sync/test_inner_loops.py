"""Loops that were written out for speed, against the library calls that they stand for."""

import numpy as np
import pytest

from tankbench import Frame
from tankbench.processing.blocks import Blocks, spectra
from tankbench.processing.dsp.thresholds import noise_floor
from tankbench.processing.stages import combine
from tankbench.processing.sync.detect import kernels


@pytest.mark.parametrize("size", [2, 7, 100, 2849])
def test_the_noise_floor_comes_from_the_median_also_among_equal_values(size):
    noise = np.random.default_rng(size).exponential(size=size)
    for profile in (noise, noise.round(), np.sort(noise), 0 * noise):
        early = np.sort(profile[: size // 2 : 3])
        assert noise_floor(profile) == pytest.approx(early[early.size // 2] / np.log(2))


@pytest.mark.parametrize("width", [12, 14, 24, 31])
@pytest.mark.parametrize("lead", [-5, 0, 4, 17])
def test_overlap_add_equals_the_transform_of_the_whole_window(width, lead):
    samples = np.random.default_rng(0).standard_normal((2, 2 * width), np.float32).view("F")
    basis = np.exp(-2j * np.pi * np.outer(np.arange(width) - lead, np.arange(12)) / 12)
    np.testing.assert_allclose(spectra(Blocks(samples, 12, lead)), samples @ basis / 12, atol=1e-5)


@pytest.mark.parametrize("count", [0, 1, 300])
def test_dominant_points_have_no_stronger_or_earlier_equal_one_nearby(count):
    rng = np.random.default_rng(count)
    indices, strengths = np.sort(rng.integers(0, 900, count)), rng.integers(0, 6, count)
    expected = [
        all(
            (strengths[j], -j) <= (strengths[i], -i) for j in np.flatnonzero(abs(indices - at) <= 9)
        )
        for i, at in enumerate(indices)
    ]
    assert kernels.dominant(indices * 1.0, strengths * 1.0, 9).tolist() == expected


def test_candidates_are_the_local_maxima_of_each_windows_sums():
    powers = np.random.default_rng(0).exponential(size=3000).astype(np.float32)
    count, floors, expected = 2900, {1: 5.0, 8: 13.0, 16: 22.0, 32: 40.0}, []
    for window, (width, floor) in enumerate(floors.items(), -1):
        starts = range(0, powers.size - width + 1, max(width // 2, 1))
        sums = [0, *(powers[start : start + width].sum() for start in starts), 0]
        expected += [
            (start + powers[start : start + width].argmax(), window, sums[n])
            for n, start in enumerate(starts, 1)
            if start < count and floor < sums[n] == max(sums[n - 1 : n + 2])
        ]
    found = kernels.candidates(powers, count, 5.0, np.array([13.0, 22.0, 40.0]))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("gain", [1e-39, 1, 1e30])
def test_the_combiner_takes_any_level_and_a_nan_that_it_gives_no_weight(gain):
    frame = Frame(carriers=64, blocks=2, pilots=20, seed=1)
    outputs = np.zeros((1, 2, 3, 64), np.complex64)
    outputs[0, :, 1], outputs[0, 1, 0, 0] = gain * frame.cells.values, np.nan
    soft = combine(outputs, frame, [[0, 1, 0]], [100], 0.05, 0.7, 30)
    np.testing.assert_allclose(soft[:, 1:], frame.symbol_values[:, 1:], atol=1e-3)
