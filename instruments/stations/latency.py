"""Finding a waveform in a recording that had no trigger."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Only the waveform's start is sought: it stays coherent between two cards' clocks for this long.
_HEAD_S = 0.25
# With M independent samples in the head, noise alone gives a squared correlation coefficient of
# about ln(lags) / M at its best lag, which is under 15 / M.
_THRESHOLD = 30.0


def find_waveform(
    heard: NDArray[Any], waveform: NDArray[Any], most: int, rate: float
) -> int | None:
    """The lag, of ``most`` samples at most, at which ``waveform`` [n] is strongest in ``heard``.

    ``heard`` is [samples, channels]; the channel that has it last counts. Returns None unless it
    clearly stands above the noise, and the recording goes on for long enough after it to show that
    this is the waveform's start rather than a part that overlaps it.
    """
    head = waveform[: round(_HEAD_S * rate)].astype(np.float64)
    power = np.abs(np.fft.rfft(head)) ** 2
    independent = power.sum() ** 2 / np.sum(power**2)
    # NumPy's FFT, since loading scipy.signal in mid-shot could starve the sound card's threads.
    count = min(len(heard) - head.size, most) + 1
    size = 1 << (count + head.size).bit_length()
    pattern, lags = np.fft.rfft(head, size).conj(), []
    for channel in heard[: count + head.size].T:
        samples = channel - channel.mean()
        match = np.fft.irfft(np.fft.rfft(samples, size) * pattern)[:count]
        lag = int(np.abs(match).argmax())
        energies = np.sum(head**2) * np.sum(samples[lag : lag + head.size] ** 2)
        if match[lag] ** 2 * independent > _THRESHOLD * energies:
            lags.append(lag)
    return max(lags) if lags and max(lags) + 2 * head.size <= len(heard) else None
