"""Probes with a closed form, and channel files made for the tests."""

import h5py
import numpy as np
import scipy.io

from tankbench.datasets.channels import channel_from_table
from tankbench.processing.waveform.frame import Frame

RATE = 192_000
LEAD_S = 0.02
FRAME = Frame(carriers=256, blocks=4, pilots=0, preamble_s=0.02, gap_s=0.02, seed=1)


def probe(times_s):
    """An analytic chirp over 27 to 37 kHz under a smooth envelope, known at any instant."""
    envelope = np.sin(np.pi * np.clip(times_s / 0.2, 0, 1)) ** 2
    return envelope * np.exp(2j * np.pi * (27_000 + 25_000 * times_s) * times_s)


def send(table, waveform=None, *, seed=0, rate=RATE, frame=FRAME, lead_s=LEAD_S, length=None):
    """The probe, or ``waveform``, through a channel that is silent unless ``table`` has noise."""
    if waveform is None:
        waveform = probe(np.arange(round(0.2 * rate)) / rate).real
    channel = channel_from_table({"noise": "none"} | table)
    return channel.apply(waveform, rate, frame, np.random.default_rng(seed), lead_s, length)


def times(heard, lead_s=LEAD_S):
    """Each sample's time since the first arrival."""
    return np.arange(len(heard.samples)) / heard.sample_rate_hz - lead_s


def error_db(actual, expected):
    return 10 * np.log10(np.sum(np.abs(actual - expected) ** 2) / np.sum(np.abs(expected) ** 2))


def response(table, frequencies_hz, **options):
    """[frequencies, hydrophones] the channel's transfer function, measured with the probe."""
    heard = send(table, **options)
    kernel = np.exp(-2j * np.pi * np.outer(frequencies_hz, times(heard)))
    return kernel @ heard.samples / (kernel @ probe(times(heard)).real)[:, None]


def band_power(samples, low_hz=FRAME.low_hz, high_hz=FRAME.high_hz):
    frequencies_hz = np.fft.rfftfreq(len(samples), 1 / RATE)
    spectrum = np.fft.rfft(samples.astype(float), axis=0)
    inside = spectrum[(frequencies_hz >= low_hz) & (frequencies_hz < high_hz)]
    return 2 * np.sum(np.abs(inside) ** 2, axis=0) / len(samples) ** 2


def save_mat(path, variables, hdf5=False):
    """A MAT file as MATLAB writes it, v5 or v7.3; a dict becomes a struct."""

    def store(group, values):
        for name, value in values.items():
            if isinstance(value, dict):
                store(group.create_group(name), value)
                continue
            array = np.atleast_2d(value).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            group[name] = array

    if hdf5:
        with h5py.File(path, "w", userblock_size=512) as file:
            store(file, variables)
    else:
        scipy.io.savemat(path, variables)
    return str(path)
