"""The noise's covariance between hydrophones, in sub-bands, from stretches that hold no frame.

A ship is one sound at all the hydrophones, so its covariance has a few large eigenvalues, which
turn with frequency. Narrow bands follow them better, but each then rests on fewer samples. The
width is chosen by the likelihood of samples that were held out.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from ..dsp.arrays import TINY, Level, Signal, power
from ..dsp.thresholds import LIKELY_ERRORS, SURE_ERRORS, UNLIKELY
from .noise import soft_edges

Matrices = NDArray[np.complex128]
Span = tuple[int, int]

# Independent samples for each hydrophone, in a band or a stretch. With twice as many as there are
# hydrophones, a sample covariance loses 3 dB (Reed, Mallett and Brennan, 1974).
_LOOKS_EACH = 2
_STRETCH_LOOKS = 32  # at least, so that a stretch's power is right to a fifth
_MAX_LOOKS = 4096  # a bound on the work; 64 bands of 8 hydrophones then lose 0.5 dB at most
_NARROWER = 4  # from one width that is tried to the next; the likelihood is flat near its best
_MUTED = 1e-6  # of the mean power: no sea is so quiet, so the recorder was muted
_DB = 10 / math.log(10)
_RANGE = 1e-7  # of the largest eigenvalue, below which single precision leaves only rounding


class Looks(NamedTuple):
    """Independent samples ``values`` [n, hydrophones] of the spectrum, at rising ``cycles`` [n]."""

    cycles: NDArray[np.float64]
    values: Signal

    def covariance(self, bands: int = 1) -> Matrices:
        """[bands, hydrophones, hydrophones] the sample covariance in bands of equal width."""
        parts = _in_bands(self.values, bands).astype(complex)
        return parts.swapaxes(1, 2) @ parts.conj() / parts.shape[1]


@dataclass(frozen=True)
class NoiseEstimate:
    """The ``covariance`` [bands, hydrophones, hydrophones] around each of ``cycles`` a sample.

    Its unit is the power that the samples would have if that band's level filled their rate.
    ``gain_db`` is how far whitening surely lowers held-out noise, in the mean over the rows.
    """

    cycles: NDArray[np.float64]
    covariance: Matrices
    gain_db: float

    @property
    def spectrum(self) -> NDArray[np.float64]:
        """[bands, hydrophones] each hydrophone's own level."""
        return np.einsum("bhh->bh", self.covariance).real

    @property
    def shared_db(self) -> float:
        """The part of the gain that comes from what the hydrophones share, and not from colour."""
        logarithms = np.log(self.spectrum).sum(axis=1) - _log_determinants(self.covariance)
        return float(logarithms.mean() / self.spectrum.shape[1] * _DB)


def _in_bands(values: NDArray[Any], bands: int) -> NDArray[Any]:
    """[bands, n // bands, ...], leaving out the few values at the edges that do not fit."""
    count, spare = divmod(len(values), bands)
    return values[spare // 2 :][: bands * count].reshape(bands, count, *values.shape[1:])


@lru_cache(maxsize=32)
def _window(count: int) -> Level:
    return soft_edges(count) / np.linalg.norm(soft_edges(count))


def looks_in(samples: Signal, spans: Sequence[Span], band: tuple[float, float]) -> Looks:
    """The bins within ``band``, in cycles a sample, of each span of ``samples`` [rows, n]."""
    cycles, values = [], []
    for start, stop in spans:
        count = stop - start
        bins = np.arange(math.ceil(band[0] * count), math.ceil(band[1] * count))
        spectra = fft.fft(samples[:, start:stop] * _window(count))
        cycles.append(bins / count)
        values.append(spectra.take(bins, axis=1, mode="wrap").T)
    order = np.argsort(np.concatenate(cycles), kind="stable")
    return Looks(np.concatenate(cycles)[order], np.concatenate(values)[order])


def _products(parts: Signal) -> Signal:
    """[stretches, rows, rows] the products of ``parts`` [stretches, rows, n], summed over time."""
    if parts.shape[1] == 1:  # a matrix product for each stretch would cost far more
        return np.vecdot(parts, parts)[..., None]
    return parts @ parts.conj().swapaxes(1, 2)


def _log_determinants(matrices: Matrices) -> NDArray[np.float64]:
    if matrices.shape[-1] == 1:
        return np.log(matrices[:, 0, 0].real + np.finfo(float).tiny)
    return np.linalg.slogdet(matrices)[1]


def quiet_spans(samples: Signal, spans: Sequence[Span], width: float) -> list[Span]:
    """The quietest parts of ``spans``, for noise that fills ``width`` cycles a sample.

    They are judged by the determinant of their covariance. That shows a signal from another
    direction even beneath a loud source, where the power would not.
    """
    rows = len(samples)
    looks = max(2 * _LOOKS_EACH * rows, _STRETCH_LOOKS)
    size = fft.next_fast_len(math.ceil(looks / width))
    spans = [(start + (stop - start) % size, stop) for start, stop in spans if stop - start >= size]
    if not spans:
        return []
    starts = np.concatenate([np.arange(stop - size, start - 1, -size) for start, stop in spans])
    parts = [samples[:, start:stop].reshape(rows, -1, size).swapaxes(0, 1) for start, stop in spans]
    products = np.concatenate([_products(own)[::-1] for own in parts], dtype=complex)
    powers = np.einsum("shh->sh", products).real
    # Where the recorder was muted or the recording ends, the next stretch is quiet only in part.
    muted = (powers < _MUTED * size * power(samples[:, ::size]).mean(axis=1)).any(axis=1)
    held = np.convolve(muted, np.ones(3))[1:-1] == 0
    if not held.any():
        return []
    starts, products, powers = starts[held], products[held], powers[held]
    volumes = _log_determinants(products + _RANGE * powers[:, None] * np.eye(rows))
    deviation = math.sqrt(sum(1 / (looks - n) for n in range(rows)))
    # The third quietest sets the level, since a lull or a dropout may lie far below the rest.
    level = np.sort(volumes)[min(2, volumes.size // 4)]
    quiet = np.flatnonzero(np.abs(volumes - level) <= (SURE_ERRORS + LIKELY_ERRORS) * deviation)
    if not quiet.size:  # the samples are too small to be squared in single precision
        return []
    starts = np.sort(starts[quiet[: max(_MAX_LOOKS // looks, 1) * 2]])
    breaks = (starts[1:] - starts[:-1] != size).nonzero()[0].tolist()
    runs = itertools.pairwise([-1, *breaks, starts.size - 1])
    return [(int(starts[before + 1]), int(starts[last]) + size) for before, last in runs]


def _regularised(sample: Matrices, looks: int) -> tuple[NDArray[np.float64], Matrices]:
    """The eigenvalues [bands, rows] and eigenvectors of a ``sample`` covariance.

    The eigenvalues of k channels of even noise spread over (1 ± √(k/looks))² times their mean
    (Baik and Silverstein, 2006). The most of the smallest that stay within this are made equal.
    """
    values, vectors = np.linalg.eigh(sample)
    values = np.maximum(values, _RANGE * values[:, -1:] + TINY)
    counts = np.arange(1, values.shape[1] + 1)
    means = values.cumsum(axis=1) / counts
    spread = np.sqrt(counts / looks) + 1 / math.sqrt(looks)
    lowest, highest = (1 - spread).clip(0) ** 2 * means, (1 + spread) ** 2 * means
    even = (counts * ((values[:, :1] >= lowest) & (values <= highest))).max(axis=1)
    floors = np.take_along_axis(means, even[:, None] - 1, axis=1)
    return np.where(counts <= even[:, None], floors, values), vectors


def _most_bands(quiet: Looks, most_bands: float) -> float:
    count, rows = quiet.values.shape
    resolved = (np.count_nonzero(np.diff(quiet.cycles)) + 1) / 2
    return max(
        min(most_bands, resolved, count / 2 / max(_LOOKS_EACH * rows, _STRETCH_LOOKS / 4)), 1
    )


def possible_gain_db(quiet: Looks, most_bands: float) -> float:
    """What whitening would gain if the covariance were known. It is quick, to rule a gain out.

    A sample covariance's determinant is the true one times independent chi-squared variables, so
    the bias of its logarithm is a sum of digamma functions.
    """
    bands, rows = int(_most_bands(quiet, most_bands)), quiet.values.shape[1]
    sample, looks = quiet.covariance(bands), len(quiet.cycles) // bands
    levels = np.einsum("bhh->h", sample).real / bands
    bias = np.sum(special.digamma(looks - np.arange(rows)) - math.log(looks))
    return float(np.log(levels).sum() - _log_determinants(sample).mean() + bias) / rows * _DB


def estimate_noise(quiet: Looks, most_bands: float, floor: NDArray[np.float64]) -> NoiseEstimate:
    """The covariance in up to ``most_bands``, with ``floor`` [hydrophones] added to the noise.

    The floor stands for what whitening cannot remove, so that noise below it is left alone.
    """
    count = len(quiet.values)
    sizes = np.sqrt(power(quiet.values).mean(axis=0, dtype=float) + floor)
    scaled, floors = Looks(quiet.cycles, quiet.values / sizes), np.diag(floor / sizes**2)
    fitted, held_out = (Looks(scaled.cycles[n::2], scaled.values[n::2]) for n in (0, 1))

    def cost(bands: int) -> float:
        """The held-out samples' negative log-likelihood, for each hydrophone."""
        values, vectors = _regularised(fitted.covariance(bands) + floors, count // 2 // bands)
        seen = np.einsum(
            "bhi,bhi->bi", vectors.conj(), (held_out.covariance(bands) + floors) @ vectors
        )
        return float(np.mean(seen.real / values + np.log(values)))

    widths = int(math.log(_most_bands(quiet, most_bands), _NARROWER)) + 1
    costs = {_NARROWER**n: cost(_NARROWER**n) for n in range(widths)}
    bands = min(costs, key=costs.__getitem__)
    values, vectors = _regularised(scaled.covariance(bands) + floors, count // bands)
    covariance = vectors * values[:, None] @ vectors.conj().swapaxes(1, 2) * np.outer(sizes, sizes)
    # White noise gives held-out samples so much more likelihood only with the chance UNLIKELY.
    levels = (fitted.covariance() + floors)[0].diagonal().real
    white = np.mean((held_out.covariance() + floors)[0].diagonal().real / levels + np.log(levels))
    gain_db = float(white - costs[bands] + math.log(UNLIKELY) / held_out.values.size) * _DB
    cycles = _in_bands(quiet.cycles, bands).mean(axis=1)
    return NoiseEstimate(cycles, covariance, gain_db)
