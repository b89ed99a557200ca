"""A measured channel: arrays with named axes, and the figures that describe them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from .. import checks
from ..dsp.arrays import Signal, phasors, power
from ..errors import ConfigError
from ..settings import Settings
from .statistics import soft_band

Floats = NDArray[np.float64]

_DOPPLER_PADDING = 4  # so that a line of the Doppler spectrum is drawn with its shape
_MOST_SNAPSHOTS = 16  # from which the power by angle is averaged


@dataclass(frozen=True)
class HeardNoise:
    """The ``covariance`` [bands, hydrophones, hydrophones] a hertz, around ``frequencies_hz``.

    It is that of the analytic recording. ``samples`` [n, hydrophones] are the longest quiet
    stretch, in baseband about ``center_hz``; there are none if the noise is a fit's residual.
    """

    frequencies_hz: Floats
    covariance: NDArray[np.complex128]
    samples: Signal = field(default_factory=lambda: np.zeros((0, 0), np.complex64), repr=False)
    sample_rate_hz: float = 0.0
    center_hz: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class ChannelMeasurement:
    """The channel through which one frame was heard. `measure_channel` makes it.

    ``axes`` names the axes of each array, by the attributes that hold their values.

    Attributes
    ----------
    response : complex array [times_s, hydrophones, delays_s]
        The impulse response in baseband about ``center_hz``, without the common motion. It takes
        the sent waveform, with a peak of 1, to the recording's own units.
    times_s, delays_s : float arrays
        Both count from the frame's main arrival at the first hydrophone, on the sender's clock.
    hydrophones : tuple of int
        Their channels in the recording, from 1.
    center_hz : float
    band_hz : (float, float)
        The band that was measured.
    frame_s : float
        The length of the frame. The response is held at its last value after it.
    span_s : (float, float)
        The times from which the figures are taken: those of the blocks, unless the preamble
        tells more of the channel than they do.
    doppler : float
        The common time scale, positive when closing.
    advance_s : float array [times_s]
        How much sooner each instant arrived than that steady scale explains.
    profile : float array [hydrophones, delays_s]
        The power-delay profile, with the noise left out and the band's edges softened.
    rms_delay_spread_s, doppler_spread_hz : float
        The standard deviations of delay and of Doppler shift, with the noise left out.
    coherence_time_s, coherence_bandwidth_hz : float
        Where the magnitude of the channel's correlation first falls to a half.
    fit_db : float
        The power that the channel leaves unexplained, over the power that it explains.
    bounds : dict of str to str
        "lower" or "upper", for each of those figures that is only a bound.
    notes : tuple of str
        Why, in sentences.
    noise, residual
        The noise heard beside the frame, and what the channel leaves unexplained within it. Each
        has a ``covariance`` [bands, hydrophones, hydrophones] a hertz at ``frequencies_hz``.
    sent_density : float
        The power a hertz of the sent blocks, against which those give an SNR.
    """

    axes: ClassVar[dict[str, tuple[str, ...]]] = {
        "response": ("times_s", "hydrophones", "delays_s"),
        "profile": ("hydrophones", "delays_s"),
        "scattering": ("dopplers_hz", "hydrophones", "delays_s"),
        "doppler_spectrum": ("dopplers_hz", "hydrophones"),
        "advance_s": ("times_s",),
    }

    response: Signal = field(repr=False)
    times_s: Floats = field(repr=False)
    delays_s: Floats = field(repr=False)
    hydrophones: tuple[int, ...]
    center_hz: float
    band_hz: tuple[float, float]
    frame_s: float
    span_s: tuple[float, float]
    doppler: float
    advance_s: Floats = field(repr=False)
    profile: Floats = field(repr=False)
    rms_delay_spread_s: float
    doppler_spread_hz: float
    coherence_time_s: float
    coherence_bandwidth_hz: float
    fit_db: float
    bounds: dict[str, str]
    notes: tuple[str, ...]
    noise: HeardNoise = field(repr=False)
    residual: HeardNoise = field(repr=False)
    sent_density: float = field(repr=False)

    @property
    def _within(self) -> NDArray[np.intp]:
        return np.flatnonzero((self.times_s >= self.span_s[0]) & (self.times_s <= self.span_s[1]))

    @property
    def _offsets_hz(self) -> Floats:
        return fft.fftfreq(self.delays_s.size, self.delays_s[1] - self.delays_s[0])

    def _spectra(self, rows: NDArray[np.intp] | slice) -> Signal:
        gains = soft_band(self._offsets_hz / (self.band_hz[1] - self.band_hz[0]))
        return fft.fft(self.response[rows]) * gains

    def softened(self) -> Signal:
        """``response`` with the band's edges softened, so that no sidelobes hide weak paths."""
        return fft.ifft(self._spectra(slice(None)))

    @property
    def dopplers_hz(self) -> Floats:
        """The Doppler shifts of `scattering`, at ``center_hz`` and from the common one."""
        size = _DOPPLER_PADDING * self._within.size
        return fft.fftshift(fft.fftfreq(size, self.times_s[1] - self.times_s[0]))

    @cached_property
    def scattering(self) -> NDArray[np.float32]:
        """[dopplers_hz, hydrophones, delays_s] the scattering function.

        A Hann window over ``span_s`` makes a steady path 1.44 over its length wide.
        """
        window = np.hanning(self._within.size + 2)[1:-1].astype(np.float32)
        taps = fft.ifft(self._spectra(self._within)) * window[:, None, None]
        spread = power(fft.fftshift(fft.fft(taps, self.dopplers_hz.size, axis=0), axes=0))
        return spread / np.float32(len(spread) * (window @ window))

    @property
    def doppler_spectrum(self) -> Floats:
        """[dopplers_hz, hydrophones] the scattering function, summed over delay."""
        return self.scattering.sum(axis=2, dtype=float)

    def by_angle(
        self,
        positions_m: ArrayLike,
        angles_deg: ArrayLike,
        sound_speed_m_s: float = Settings.sound_speed_m_s,
    ) -> Floats:
        """[angles_deg, delays_s] the power of a delay-and-sum beam along a line of hydrophones.

        Hydrophones over half a wavelength apart show each arrival at further angles too, though
        more weakly the wider the band is.

        Parameters
        ----------
        positions_m : float array [hydrophones]
            Their places along the line. Delays are those at the first.
        angles_deg : float array
            From broadside. Sound from a positive angle reaches higher positions later.
        sound_speed_m_s : float
        """
        places_m, angles = (
            checks.array("positions_m", positions_m),
            checks.array("angles_deg", angles_deg),
        )
        speed_m_s = checks.number("sound_speed_m_s", sound_speed_m_s, 100, 1e4)
        count = len(self.hydrophones)
        if places_m.shape != (count,) or not np.isfinite(places_m).all() or not np.ptp(places_m):
            raise ConfigError(
                f"positions_m is {places_m.tolist()}; an angle needs two hydrophones or more, and "
                f"a place for each of the {count} that were measured."
            )
        spectra = self._spectra(self._within[:: -(-self._within.size // _MOST_SNAPSHOTS)])
        hz, beams = self.center_hz + self._offsets_hz, []
        for sine in np.sin(np.radians(angles.ravel())):
            steering = phasors(np.outer((places_m - places_m[0]) * sine / speed_m_s, hz))
            beams.append(power(fft.ifft((spectra * steering).mean(axis=1))).mean(axis=0))
        return np.array(beams, float)
