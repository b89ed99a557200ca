"""A frame as it was sent and as it was heard, in one band, at one rate and on one clock."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..dsp.arrays import TINY, Signal, phasors, power
from ..dsp.baseband import OVERSAMPLING as BASEBAND_OVERSAMPLING
from ..dsp.downconvert import taper
from ..estimate.clock import Clock
from ..reception import Hydrophone, Reception
from ..waveform.frame import Frame
from ..waveform.transmitter import analytic

# With so many samples to 1/B, a path between two taps is a few taps wide, and not a long sinc.
OVERSAMPLING = 1.25
# What is kept beside the band: the edge carrier's main lobe, but no more, since a real recording
# holds sounds there that no description gives. The filter's edge spans at least a share of the
# band, inward if need be, or it would ring too long.
_SKIRT_CARRIERS, _LEAST_EDGE = 1, 0.02
_RINGING = 96  # samples on each side, for that filter
# The sidelobes of K carriers that alias hold about 1/K of the power, over the samples to a carrier.
# So many samples to a block keep them below -40 dB.
_MIN_SAMPLES_A_BLOCK, _MAX_FACTOR = 2000, 8
_LEVEL_SAMPLES = 4096  # of the nearest blocks, which give their level to a few percent
_SAME_LEVEL = 2.5  # a preamble heard within this factor of its expected power was sent at it


def _held_hz(reception: Reception) -> tuple[float, float]:
    """The band that the front end passed evenly."""
    baseband = reception.baseband
    half_hz = baseband.rate_hz / 2 / BASEBAND_OVERSAMPLING
    return baseband.mix_hz - half_hz, baseband.mix_hz + half_hz


class Signals:
    """Both are in baseband about the middle of ``band_hz``, and have about unit power.

    Time counts samples from the frame's start, along the first hydrophone's main arrival.
    ``sent`` begins at sample ``-lead``. It is the waveform with a peak of 1, times ``sent_gain``.
    The channel is measured over ``span``: the ``blocks``, or the ``whole`` frame and the band of
    its preamble if that holds more independent samples than they do.
    """

    lead = _RINGING

    def __init__(self, frame: Frame, cells: NDArray[np.complex128], reception: Reception) -> None:
        in_blocks = np.ptp(frame.payload_span_s) * frame.occupied_bandwidth_hz
        brief = frame.preamble_s * np.ptp(frame.preamble_band_hz) > in_blocks
        edges_hz = np.clip(frame.preamble_band_hz, *_held_hz(reception)) if brief else ()
        low_hz, high_hz = (float(end([*frame.occupied_hz, *edges_hz])) for end in (min, max))
        self.frame, self.band_hz, self.width_hz = frame, (low_hz, high_hz), high_hz - low_hz
        self.center_hz = (low_hz + high_hz) / 2
        # A round rate, since other programs resample to it by a ratio of whole numbers.
        least_hz = OVERSAMPLING * self.width_hz
        unit_hz = 10.0 ** (math.floor(math.log10(least_hz)) - 2)
        self.rate_hz = rate_hz = math.ceil(least_hz / unit_hz - 1e-9) * unit_hz
        self._reference_s = reception.hydrophones[0].start_s
        self.blocks = slice(*(round(time_s * rate_hz) for time_s in frame.payload_span_s))
        self.whole = slice(0, round(frame.duration_s * rate_hz))
        self.span = self.whole if brief else self.blocks
        reach_hz = max(abs(hz - self.center_hz) for hz in frame.preamble_band_hz)
        least = min(_MIN_SAMPLES_A_BLOCK / (frame.block_s * rate_hz), _MAX_FACTOR)
        factor = math.ceil(max(least, 2 * reach_hz / rate_hz, 2))
        limit_hz = self.center_hz + factor * rate_hz / 2
        fine = analytic(frame, cells, factor * rate_hz, self.center_hz, limit_hz)
        size = fft.next_fast_len(fine.size // factor + 2 * _RINGING)
        padded = np.zeros(size * factor, np.complex64)
        padded[_RINGING * factor :][: fine.size] = fine / np.abs(fine).max()
        sent = self._narrowed(padded, size)
        self.sent_gain = float(power(sent[_RINGING:][self.blocks]).mean() + TINY) ** -0.5
        self.sent = sent * np.float32(self.sent_gain)

    def heard(self, clock: Clock, one: Hydrophone, start: int, stop: int) -> Signal:
        """[stop - start] one hydrophone's samples, in the units of its row of the baseband."""
        baseband = clock.reception.baseband
        size = fft.next_fast_len(stop - start + 2 * _RINGING)
        # The baseband may be wider, for a wide preamble, and what lies beside the band must not
        # alias.
        reach_hz = baseband.rate_hz / 2 + abs(baseband.mix_hz - self.center_hz)
        count = fft.next_fast_len(math.ceil(size * max(reach_hz / self.rate_hz + 1 / 2, 1)))
        first_s = (start - _RINGING) / self.rate_hz
        shared = replace(one, start_s=self._reference_s)
        fine_hz = self.rate_hz * count / size
        fine = clock.read(shared, np.array([first_s]), count, fine_hz, self.center_hz)[0]
        cycles = baseband.mix_hz * baseband.first / baseband.rate_hz - self.center_hz * first_s
        return self._narrowed(fine, size)[_RINGING:][: stop - start] * phasors(np.array([cycles]))

    @property
    def ambles(self) -> list[slice]:
        """The samples of the preamble and of the postamble, if there are such."""
        frame, stop = self.frame, self.whole.stop
        first = slice(0, round(frame.preamble_s * self.rate_hz))
        last = slice(stop - round(frame.postamble_duration_s * self.rate_hz), stop)
        return [first] * frame.has_preamble + [last] * frame.postamble

    def level_ambles(self, clock: Clock, one: Hydrophone) -> None:
        """Scale the preamble and postamble to their heard level, which no description gives."""
        sent = self.sent[self.lead :]
        for amble in self.ambles:
            near = self.blocks.start if amble.start == 0 else self.blocks.stop - _LEVEL_SAMPLES
            blocks = slice(
                max(near, self.blocks.start), min(near + _LEVEL_SAMPLES, self.blocks.stop)
            )
            own, usual = (
                power(self.heard(clock, one, part.start, part.stop)).mean()
                / (power(sent[part]).mean() + TINY)
                for part in (amble, blocks)
            )
            if usual and not 1 / _SAME_LEVEL < own / usual < _SAME_LEVEL:
                sent[amble] *= np.sqrt(own / usual)

    def _narrowed(self, samples: Signal, size: int) -> Signal:
        """[size] the same stretch with fewer samples, and without what lies beside the band."""
        cycles, width = fft.fftfreq(size), self.width_hz / self.rate_hz
        stop = min(width / 2 + _SKIRT_CARRIERS * self.frame.spacing_hz / self.rate_hz, 1 / 2)
        flat = min(width / 2, stop - _LEAST_EDGE * width)
        spectrum = fft.fft(samples, norm="forward")[np.rint(cycles * size).astype(int)]
        return fft.ifft(spectrum * taper(cycles, -stop, -flat, flat, stop), norm="forward")
