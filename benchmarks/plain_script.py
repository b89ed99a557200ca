"""PS-FFT on the paper's frame as a researcher would first write it: the yardstick for speed."""

from pathlib import Path

import numpy as np
import soundfile
from scipy import interpolate, signal

from tankbench import Frame


def receive(path: Path, frame: Frame) -> list[float]:
    """The MSE in dB of each frame in a recording at 16 times the frame's bandwidth."""
    samples, rate = soundfile.read(path)
    t = np.arange(samples.size) / rate
    baseband = signal.resample_poly(samples * np.exp(-2j * np.pi * frame.center_hz * t), 1, 8)
    rate /= 8
    t = np.arange(round(frame.preamble_s * rate)) / rate
    chirp = np.exp(1j * np.pi * frame.bandwidth_hz * (t * t / frame.preamble_s - t))
    strength = np.abs(signal.correlate(baseband, chirp, "valid"))
    peaks, _ = signal.find_peaks(strength, strength.max() / 2, distance=chirp.size // 2)
    left, middle, right = (strength[peaks + i] for i in (-1, 0, 1))
    times = (peaks + (left - right) / (2 * (left - 2 * middle + right))) / rate

    results = []
    for start, stop in zip(times[::2], times[1::2], strict=False):
        scale = (frame.duration_s - frame.preamble_s) / (stop - start)
        near = np.arange(int(start * rate), int(stop * rate))
        spline = interpolate.CubicSpline(near / rate, baseband[near])
        t = np.arange(2 * frame.carriers) / rate
        blocks = []
        for block_s in frame.block_starts_s:
            at = start + (block_s + t) / scale
            blocks.append(
                spline(at) * np.exp(2j * np.pi * (frame.center_hz * at - frame.low_hz * t))
            )
        lags = np.arange(-24, 72) + round(start * rate)
        delay = np.average(lags / rate - start, weights=strength[np.maximum(lags, 0)] ** 2)
        slope = np.exp(2j * np.pi * frame.spacing_hz * delay * np.arange(frame.carriers))
        soft = _combine(_bank(np.array(blocks), t, frame) * slope[:, None], frame)
        error = np.abs(soft - np.exp(0.5j * np.pi * frame.sent))[~frame.pilot_mask]
        results.append(10 * np.log10(np.mean(error**2)))
    return results


def _bank(blocks: np.ndarray, t: np.ndarray, frame: Frame) -> np.ndarray:
    interval = np.arange(t.size) * 3 // t.size
    outputs = [
        np.fft.fft(blocks * (interval == a) * np.exp(-2j * np.pi * shift_hz * t))
        for a in range(3)
        for shift_hz in (-9.6, 0, 9.6)
    ]
    return np.stack(outputs, axis=-1)[:, : frame.carriers]


def _combine(z: np.ndarray, frame: Frame) -> np.ndarray:
    points = np.exp(0.5j * np.pi * np.arange(4))
    w = np.tile([0, 1, 0], 3).astype(complex)
    z = z / np.sqrt(np.mean(np.abs(z @ w) ** 2))
    soft = np.zeros(frame.sent.shape, complex)
    for n in range(frame.blocks):
        flag = 1 if n % 2 == 0 else -1
        order = range(frame.carriers)[::flag]
        before = w.conj() @ z[n, order[0]]
        for k in order[1:]:
            x = w.conj() @ z[n, k]
            estimate, column = x / before, min(k, k - flag)
            soft[n, column] = estimate if flag == 1 else np.conj(estimate)
            training = frame.pilot_mask[n, column]
            if training:
                e = points[frame.sent[n, column]] ** flag - estimate
            else:
                e = points[np.argmin(np.abs(points - estimate))] - estimate
            g = (z[n, k] * before - x * z[n, k - flag]) * np.conj(e) / before**2
            if (training or abs(e) < 0.7) and np.vdot(g, g).real < 30:
                w = w + 0.1 * abs(before) * g
            before = x
    return soft
