"""A synchronised frame: what every demodulator starts from."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from . import checks
from .blocks import Blocks, Timing, echo_room_s, is_timed_by_guards, resolution_s
from .dsp.baseband import MARGIN, Baseband, decimated
from .dsp.thresholds import path_power
from .errors import ConfigError
from .waveform.frame import Frame
from .waveform.preamble import samples_at

MIN_SNR = 1e-3  # -30 dB, far below any frame that is found
_MAX_RATE = 64  # times the bandwidth, beyond which resampling only fills the memory
_TAIL = 0.01  # of the paths' power at each end, that the delay spread leaves out


def _mean_db(snrs: list[float]) -> float:
    snr = sum(snrs) / len(snrs)
    return math.nan if math.isnan(snr) else 10 * math.log10(max(snr, MIN_SNR))


@dataclass(frozen=True)
class Hydrophone:
    """One hydrophone's view of a frame.

    Attributes
    ----------
    number, row : int
        Its channel in the recording, counted from 1, and its row in the baseband.
    start_s : float
        When the frame's main arrival begins, from the baseband's first sample.
    timing : Timing
        Which delays the blocks' windows hold.
    blocks : Blocks
    noise_power, snr : float
        In the occupied band: the noise in the baseband's units, and the linear SNR. They are NaN
        where neither silence near the frame nor its pilots or nulls show the noise.
    delays_s, profile : float arrays [delays]
        Power against delay from the main arrival.
    gain : float
        Baseband units for each unit of the recording, before any whitening.
    burst_power : float
        The mean power of bursts of noise within the blocks. It is no part of ``noise_power``, nor
        of the signal in ``snr``.
    """

    number: int
    row: int
    start_s: float
    timing: Timing
    blocks: Blocks
    noise_power: float
    snr: float
    delays_s: NDArray[np.float64]
    profile: NDArray[np.float64]
    gain: float = math.nan
    burst_power: float = 0.0


@dataclass(frozen=True)
class Rejection:
    """What the hydrophones heard before their noise was whitened.

    ``noise_power`` [rows] is in the occupied band, as a power of the analytic recording. ``gains``
    [rows] are the factors by which whitening raises the SNR of a signal from no special direction.
    ``note`` says what was rejected. ``samples`` are the baseband's as they were.
    """

    noise_power: NDArray[np.float64]
    gains: NDArray[np.float64]
    note: str
    samples: NDArray[np.complex64]


@dataclass(frozen=True)
class Reception:
    """The samples of one frame, and what the front end measured on them.

    Attributes
    ----------
    frame : Frame
        The layout and the pilots, and no other symbol.
    baseband : Baseband
        The frame with a margin, at unit mean power on each hydrophone.
    hydrophones : tuple of Hydrophone
        Those that heard the frame.
    dead : tuple of int
        The numbers of the rest.
    doppler, measured_doppler : float
        The time scale removed from the blocks, and the one found. They differ only when
        resampling is off.
    notes : tuple of str
        What was unusual, in sentences for the user.
    dropped : int
        Samples that the recorder lost within the frame. ``baseband`` has zeros in their place.
    turn : float
        The radians a block by which the transmitter's oscillator ran on. ``baseband`` and the
        blocks have been turned back by it.
    rejection : Rejection or None
        Set if the noise was whitened. Each row of ``baseband`` is then mostly its own hydrophone,
        less what the others heard of the noise, and ``hydrophones`` describe those rows.
    offset_hz : float
        How far the carriers lay above their places, beyond what the time scale explains. It has
        been removed from ``baseband``.

    Examples
    --------
    >>> from tankbench import Frame, receive, transmit
    >>> frame = Frame(seed=1)
    >>> (result,) = receive(transmit(frame, 96_000, doppler=2e-3), 96_000, frame)
    >>> round(result.reception.doppler, 5), result.reception.best.blocks.samples.shape[0]
    (0.002, 8)
    """

    frame: Frame
    baseband: Baseband
    hydrophones: tuple[Hydrophone, ...]
    dead: tuple[int, ...]
    doppler: float
    measured_doppler: float
    notes: tuple[str, ...] = ()
    dropped: int = 0
    turn: float = 0.0
    rejection: Rejection | None = None
    offset_hz: float = 0.0

    @property
    def best(self) -> Hydrophone:
        """The hydrophone with the highest SNR."""
        return max(self.hydrophones, key=lambda one: -1 if math.isnan(one.snr) else one.snr)

    @property
    def start_s(self) -> float:
        """The main arrival at the first hydrophone that heard it, from the recording's start."""
        return self.baseband.first / self.baseband.rate_hz + self.hydrophones[0].start_s

    def resampled(self, rate_hz: float) -> NDArray[np.complex64]:
        """[hydrophones, n] the frame and the echoes after it, on the transmitter's clock.

        Each row begins at its hydrophone's main arrival, and is mixed down by ``frame.center_hz``
        and sampled at ``rate_hz``. What lies beyond that rate's band is filtered out.
        """
        frame, baseband = self.frame, self.baseband
        rate_hz = checks.number("rate_hz", rate_hz, 0, _MAX_RATE * frame.bandwidth_hz, above=True)
        factor = math.ceil(
            (baseband.rate_hz + 2 * abs(baseband.mix_hz - frame.center_hz)) / rate_hz
        )
        count = math.ceil((frame.duration_s + self.best.delays_s[-1]) * rate_hz)
        clock = self.doppler, factor * rate_hz, factor * (count + 2 * MARGIN), frame.center_hz
        early_s = MARGIN / rate_hz / (1 + self.doppler)
        rows = [
            baseband.resample(one.row, np.array([one.start_s - early_s]), *clock)[0]
            for one in self.hydrophones
        ]
        return decimated(np.array(rows), factor).astype(np.complex64)

    def known(self, rate_hz: float) -> NDArray[np.complex64]:
        """[n] a waveform's known start, as it was sent, in the baseband of `resampled`."""
        frame = self.frame
        if frame.waveform is None or frame.known_s is None:
            raise ConfigError('only a frame with scheme = "waveform" has a known start.')
        rate_hz = checks.number("rate_hz", rate_hz, 0, _MAX_RATE * frame.bandwidth_hz, above=True)
        factor = math.ceil(2 * frame.bandwidth_hz / rate_hz)
        count = factor * (math.ceil(frame.known_s * rate_hz - 1e-6) + 2 * MARGIN)
        times_s = (np.arange(count) / factor - MARGIN) / rate_hz
        sent = samples_at(frame.waveform, times_s) * np.exp(-2j * np.pi * frame.center_hz * times_s)
        return decimated(sent, factor).astype(np.complex64)

    def levels(self) -> NDArray[np.float64]:
        """[2, hydrophones] the in-band power of signal and of noise, in the analytic recording."""
        noise = np.array([one.noise_power / one.gain**2 for one in self.hydrophones])
        if self.rejection:
            noise = self.rejection.noise_power[[one.row for one in self.hydrophones]]
        noise = noise * self._burst_factors()
        return np.array([noise * self._heard_snrs(), noise])

    def _heard_snrs(self) -> list[float]:
        # Beneath a loud source, the signal's power cannot be measured before whitening.
        gains = self.rejection.gains if self.rejection else np.ones(len(self.baseband.samples))
        factors = zip(self.hydrophones, self._burst_factors(), strict=True)
        return [one.snr / float(gains[one.row]) / factor for one, factor in factors]

    def _burst_factors(self) -> list[float]:
        return [
            1 + one.burst_power / max(one.noise_power, 1e-12) if one.burst_power else 1.0
            for one in self.hydrophones
        ]

    @property
    def burst_db(self) -> float:
        """By how much bursts of noise within the blocks lowered the SNR."""
        if not any(one.burst_power for one in self.hydrophones):
            return 0.0
        return 10 * math.log10(sum(self._burst_factors()) / len(self.hydrophones))

    @property
    def snr_db(self) -> float:
        """In-band SNR, the mean over the hydrophones. Interference and bursts count as noise."""
        return _mean_db(self._heard_snrs())

    @property
    def rejected_db(self) -> float:
        """By how much whitening raised that SNR."""
        factors = zip(self.hydrophones, self._burst_factors(), strict=True)
        whitened_db = _mean_db([one.snr / factor for one, factor in factors])
        return whitened_db - self.snr_db if self.rejection else 0.0

    def echoes(self) -> tuple[float, float]:
        """The seconds that hold 98% of the paths' power, and its share outside the guard."""
        one = self.best
        power = path_power(one.profile)
        found = np.flatnonzero(power)
        if not found.size or is_timed_by_guards(self.frame):
            return math.nan, math.nan
        delays_s, arrived = one.delays_s[found], np.concatenate([[0], power[found].cumsum()])
        first, last = delays_s[arrived[1:].searchsorted(np.array([_TAIL, 1 - _TAIL]) * arrived[-1])]
        slack, start = 2 * resolution_s(self.frame), one.timing.first_s
        low, high = arrived[
            delays_s.searchsorted([start - slack, start + echo_room_s(self.frame) + slack])
        ]
        outside = math.nan if self.frame.waveform else 1 - (high - low) / arrived[-1]  # no guard
        return float(last - first), float(outside)


@dataclass(frozen=True)
class Found:
    """A frame in a recording.

    Attributes
    ----------
    status : str
        "ok"; "truncated" if the recording ends or begins within the frame; "no_preamble" or
        "no_postamble" if it was timed from the other one alone; "ambiguous" if the preamble
        repeats and the blocks do not show which repeat begins the frame.
    start_s : float
        When its main arrival begins, from the recording's start.
    reception : Reception or None
        None if its blocks are not all there.
    description : int
        Which of the descriptions that were searched for it was measured with.
    blocks : int or None
        How many blocks it has, if that description has ``min_blocks``.
    """

    status: str
    start_s: float
    reception: Reception | None
    description: int = 0
    blocks: int | None = None
