"""Gaussian noise with a measured spectrum, and a measured covariance between hydrophones."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from tankbench.processing.measure.result import HeardNoise
from tankbench.processing.waveform.frame import Frame


def _edges_hz(noise: HeardNoise) -> NDArray[np.float64]:
    """Where one band gives way to the next. The outer ones go on beyond the measured band."""
    return (noise.frequencies_hz[1:] + noise.frequencies_hz[:-1]) / 2


def band_levels(noise: HeardNoise, frame: Frame) -> NDArray[np.float64]:
    """[hydrophones] the noise's mean density in the frame's band."""
    bands = np.searchsorted(_edges_hz(noise), np.linspace(*frame.occupied_hz, 1024))
    return np.einsum("bhh->bh", noise.covariance).real[bands].mean(axis=0)


def noise_like(
    noise: HeardNoise, length: int, rate: float, frame: Frame, rng: np.random.Generator
) -> NDArray[np.float32]:
    """[hydrophones, length] new noise like ``noise``, of mean power 1 in the frame's band."""
    values, vectors = np.linalg.eigh(noise.covariance / band_levels(noise, frame).mean())
    roots = vectors * np.sqrt(values.clip(0) * rate / 2 / frame.occupied_bandwidth_hz)[:, None]
    size = fft.next_fast_len(length, real=True)
    spectra = fft.rfft(rng.standard_normal((roots.shape[1], size), np.float32))
    edges = np.rint(_edges_hz(noise) * size / rate).astype(int).clip(0)
    for root, part in zip(roots, np.split(spectra, edges, axis=1), strict=True):
        part[:] = root @ part
    return fft.irfft(spectra, size)[:, :length]
