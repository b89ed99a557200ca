"""Complex baseband that was saved as two real channels, I and then Q."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .recording import Recording

# Bands up to the centre frequency, and bins in each: enough for a steady median.
_BANDS, _BINS = 16, 32
_BANDS_ABOVE = 4  # since the centre itself may lie in a fade
_LONGEST_BLOCK = 1 << 18
_MOST_PADDING = 4  # for a short file; with more, a band has too few bins that differ
# Hours of noise alone never stand this far above the weakest band.
_ABOVE_WEAKEST = 6.0
# A resampler's images of a baseband signal are weaker than this; fades and the sea's slope are not.
_BELOW_STRONGEST = 0.003
# Bands up to half the sample rate: narrow enough that a channel changes little across one.
_ALL_BANDS = 256
# Peaks of noise stay well under this ratio of powers, and a mixer's image well over it.
_CLEARLY = 10.0
# Independent bins reach this coherence in about one band of 30,000.
_COHERENT = 0.5
# Real stereo recordings mirror a sixth or more of their loud bands. In I and Q only clicks do.
_MIRRORED_SHARE, _FEWEST_MIRRORED = 0.1, 8


def holds_passband(recording: Recording, center_hz: float) -> bool:
    """Whether two channels hold a broad signal that hydrophones would, and I and Q would not."""
    return _at_center(recording, center_hz) or _is_mirrored(recording)


def _spectra(recording: Recording, size: int, bands: int) -> Iterator[NDArray[Any]]:
    """[2, blocks, bands, bins] the channels' spectra of ``size`` points, a stretch at a time."""
    block = min(size, recording.length)
    step, stop = _LONGEST_BLOCK // block * block, recording.length // block * block
    for start in range(0, stop, step):
        samples = np.nan_to_num(recording.read(start, min(start + step, stop)), posinf=0, neginf=0)
        blocks = samples.T.reshape(2, -1, block) * np.hanning(block)
        spectra = np.fft.rfft(blocks, size)[..., _BINS // 2 :][..., : bands * _BINS]
        yield spectra.reshape(2, -1, bands, _BINS)


def _at_center(recording: Recording, center_hz: float) -> bool:
    """Whether a signal ever lies at ``center_hz`` or just above, from where mixing moves it."""
    size = round(_BANDS * _BINS * recording.sample_rate_hz / center_hz) if center_hz else 0
    count = min((size - _BINS) // (2 * _BINS), _BANDS + _BANDS_ABOVE)
    if count < _BANDS or size > min(_MOST_PADDING * recording.length, _LONGEST_BLOCK):
        return False
    for spectra in _spectra(recording, size, count):
        power = np.sum(np.abs(spectra) ** 2, axis=0)
        below, above = np.split(np.median(power, 2), [_BANDS - 1], 1)
        floor = np.maximum(_ABOVE_WEAKEST * below.min(1), _BELOW_STRONGEST * below.max(1))
        if (above.max(1) > floor).any():
            return True
    return False


def _is_mirrored(recording: Recording) -> bool:
    """Whether I + jQ holds the same sound at +f as at -f, as it does if both channels are real.

    The two sides of baseband carry different parts of the band, and so are not coherent.
    """
    size = min(2 * _ALL_BANDS * _BINS, recording.length)
    if (count := (size - _BINS) // (2 * _BINS)) < _FEWEST_MIRRORED:
        return False
    loud_bands = mirrored_bands = 0
    for i, q in _spectra(recording, size, count):
        upper, lower = i + 1j * q, i - 1j * q
        power = np.abs([upper, lower]) ** 2
        weaker, stronger = np.sort(np.median(power, 3), axis=0)
        loud = stronger > _CLEARLY * np.minimum.accumulate(stronger, axis=1)
        coherent = np.abs(np.sum(upper * lower.conj(), 2)) ** 2 > _COHERENT * power.sum(3).prod(0)
        loud_bands += loud.sum()
        mirrored_bands += np.sum(loud & coherent & (_CLEARLY * weaker > stronger))
    return bool(mirrored_bands >= max(_FEWEST_MIRRORED, _MIRRORED_SHARE * loud_bands))


class PairedRecording(Recording):
    """Each two channels of ``real`` as one complex channel around ``center_hz``."""

    def __init__(self, real: Recording, center_hz: float) -> None:
        vars(self).update({k: v for k, v in vars(real).items() if not k.startswith("_")})
        self._real, self.channels, self.center_hz = real, real.channels // 2, center_hz
        # I and Q can share no factor if their units differ.
        self._in_volts = bool(np.ptp(real.scale) or np.ptp(real.offset))
        if self._in_volts:
            self.scale, self.offset, self.code_range = 1.0, 0.0, None
        elif real.code_range is not None:
            low, high = (np.broadcast_to(end, real.channels) for end in real.code_range)
            self.code_range = np.minimum(low[::2], low[1::2]), np.maximum(high[::2], high[1::2])

    def _codes(self, start: int, stop: int) -> NDArray[Any]:
        codes = (self._real.read if self._in_volts else self._real.read_codes)(start, stop)
        pairs = codes[:, ::2].astype(np.result_type(codes.dtype, np.complex64))
        pairs.imag = codes[:, 1::2]
        return pairs
