"""One impulse response for a whole frame, of any length, from whatever is known to be sent."""

import numpy as np
from scipy import fft

from .numerics import TINY, Level, Signal, median, power, smooth, smooth_around, solve

_CELLS = 48  # independent samples in a local estimate of noise


class Echoes:
    """Y = H·S + noise, for spectra [hydrophones, size] of a whole frame.

    H is ``envelope``, a broad shape across the band, times the FFT of taps. Their expected powers
    start from ``profile`` [hydrophones, taps], of which ``early`` precede delay 0. Those powers,
    the noise's spectrum and the trust in each instant are all learnt from the fit.
    """

    def __init__(
        self,
        heard: Signal,
        envelope: Level,
        passed: Level,
        profile: Level,
        early: int,
        trust: Level,
        noise: Level,
    ) -> None:
        self._heard, self._envelope, self._profile = heard, envelope, profile
        self._places = np.arange(profile.shape[1]) - early
        self._passed = passed**2
        self._held = trust > 0
        self._taps = np.zeros(profile.shape, np.complex64)
        self.trust, self.noise = trust, noise
        self.response = np.zeros_like(heard)
        self.residual = heard
        self.error = np.zeros((len(heard), 1), np.float32)  # of H, over the envelope's power
        self.freedom = np.zeros((len(heard), 1), np.float32)  # taps that the samples decided

    def _spectrum(self, taps: Signal) -> Signal:
        padded = np.zeros_like(self._heard)
        padded[:, self._places] = taps
        return fft.fft(padded, overwrite_x=True)

    def fit(self, sent: Signal, band: float, steps: int) -> None:
        """Refit to the spectrum ``sent``, which fills the share ``band`` of the sample rate."""
        whiten = (self.noise**-0.5).astype(np.complex64)
        regressor = sent * (self._envelope * whiten)
        conjugate, trust = regressor.conj(), self.trust.astype(np.complex64)
        spread = np.sqrt(self._profile).astype(np.complex64)

        def project(spectrum: Signal) -> Signal:
            weighted = fft.fft(fft.ifft(spectrum, overwrite_x=True) * trust, overwrite_x=True)
            return spread * fft.ifft(weighted * conjugate, norm="forward").take(
                self._places, axis=1
            )

        # What the samples say of each tap: the trust in the instants where its echo falls.
        energy = fft.rfft(power(fft.ifft(regressor, norm="ortho")))
        information = fft.irfft(fft.rfft(self.trust) * energy.conj(), sent.size)[:, self._places]
        snrs = self._profile * np.maximum(information, 0) / band
        scaling = (1 / (1 + snrs)).astype(np.complex64)
        start = self._taps / spread
        change = solve(
            lambda x: x + project(regressor * self._spectrum(spread * x)),
            project((self._heard - self.response * sent) * whiten) - start,
            lambda x: x * scaling,
            steps,
            1,
        )
        self._taps = spread * (start + change)
        self.response = self._envelope * self._spectrum(self._taps)
        self.residual = self._heard - self.response * sent
        decided = band * snrs / (1 + snrs)
        self.freedom = decided.sum(axis=1, keepdims=True)
        self.error = (self._profile * scaling.real).sum(axis=1, keepdims=True)
        # MacKay's update, which soon starves the taps that hold only noise.
        profile = smooth(power(self._taps), REACH) / (smooth(decided, REACH) + np.float32(1e-9))
        self._profile = profile + 1e-9 * profile.max(axis=1, keepdims=True) + np.float32(TINY)
        self._learn_noise(whiten, band)

    def _learn_noise(self, whiten: Signal, band: float) -> None:
        levels = power(fft.ifft(self.residual * whiten, norm="ortho"))
        levels = smooth(levels, round(_CELLS / band / 2))
        usual = np.array(
            [
                median(level[trust >= trust.max() / 2])
                for level, trust in zip(levels, self.trust, strict=True)
            ]
        )
        self.trust = self._held / np.maximum(levels / (usual + np.float32(TINY)), 1)
        weighted = fft.fft(fft.ifft(self.residual) * self.trust)
        share = self.trust.mean(axis=1, keepdims=True) + np.float32(1e-6)
        spent = np.minimum(self.freedom / (share * band * levels.shape[1]), 0.7)
        powers = power(weighted) / (share * (1 - spent))
        self.noise = self.spectrum_of(powers, round(_CELLS / 2 / share.min()))

    def spectrum_of(self, powers: Level, reach: int) -> Level:
        """A smooth spectrum of noise, as it was before the band's edges were filtered."""
        passed = smooth_around(self._passed, reach) + np.float32(1e-6)
        return smooth_around(powers, reach) / passed + np.float32(1e-5)


REACH = 3
