"""Complex baseband that was saved as two real channels, I and then Q."""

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


def holds_passband(recording: Recording, center_hz: float) -> bool:
    """Whether the channels ever hold a broad signal at ``center_hz`` or just above it.

    Hydrophones do, and I and Q do not: their signal has been moved from there to zero.
    """
    size = round(_BANDS * _BINS * recording.sample_rate_hz / center_hz) if center_hz else 0
    count = min((size - _BINS) // (2 * _BINS), _BANDS + _BANDS_ABOVE)
    if count < _BANDS or size > min(_MOST_PADDING * recording.length, _LONGEST_BLOCK):
        return False
    block = min(size, recording.length)
    step, stop = _LONGEST_BLOCK // block * block, recording.length // block * block
    for start in range(0, stop, step):
        samples = np.nan_to_num(recording.read(start, min(start + step, stop)), posinf=0, neginf=0)
        blocks = samples.T.reshape(recording.channels, -1, block) * np.hanning(block)
        spectra = np.fft.rfft(blocks, size)[..., _BINS // 2 :][..., : count * _BINS]
        power = np.sum(np.abs(spectra) ** 2, axis=0)
        below, above = np.split(np.median(power.reshape(-1, count, _BINS), 2), [_BANDS - 1], 1)
        floor = np.maximum(_ABOVE_WEAKEST * below.min(1), _BELOW_STRONGEST * below.max(1))
        if (above.max(1) > floor).any():
            return True
    return False


class PairedRecording(Recording):
    """Each two channels of ``real`` as one complex channel around ``center_hz``."""

    def __init__(self, real: Recording, center_hz: float) -> None:
        vars(self).update({k: v for k, v in vars(real).items() if not k.startswith("_")})
        self._real, self.channels, self.center_hz = real, real.channels // 2, center_hz
        if real.code_range is not None:
            low, high = (np.broadcast_to(end, real.channels) for end in real.code_range)
            self.code_range = np.minimum(low[::2], low[1::2]), np.maximum(high[::2], high[1::2])

    def _codes(self, start: int, stop: int) -> NDArray[Any]:
        codes = self._real.read_codes(start, stop)
        pairs = codes[:, ::2].astype(np.result_type(codes.dtype, np.complex64))
        pairs.imag = codes[:, 1::2]
        return pairs
