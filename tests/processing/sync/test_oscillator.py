"""Transmitters whose oscillator runs on through the frame."""

import numpy as np
import pytest
from support.signals import FOUR_PATHS, RATE, noise_rms, through

from tankbench import Frame, transmit
from tankbench.processing import stages


def modulated(frame, oscillator_hz, doppler):
    """Baseband blocks times one unbroken carrier, as a modem makes them."""
    samples = transmit(frame, RATE, doppler)
    t = np.arange(samples.size) / RATE * (1 + doppler)
    gain = np.sqrt(2 / frame.carriers) * samples[: round(frame.preamble_s * RATE)].std()
    for cells, start_s in zip(frame.cells.values, frame.block_starts_s, strict=True):
        on = (t >= start_s - frame.guard_s) & (t < start_s + frame.block_s)
        tones = np.exp(2j * np.pi * np.outer(t[on] - start_s, frame.carrier_hz - oscillator_hz))
        samples[on] = gain * (tones @ cells * np.exp(2j * np.pi * oscillator_hz * t[on])).real
    heard = through(samples, FOUR_PATHS)
    padded = np.pad(heard, RATE // 10)
    return padded + np.random.default_rng(0).normal(0, noise_rms(frame, heard, 30), padded.size)


@pytest.mark.parametrize("postamble", [True, False])
@pytest.mark.parametrize("oscillator_hz", [0, 32_000, 26_000])
@pytest.mark.parametrize("scheme", ["time-differential", "coherent"])
def test_the_turn_is_taken_out_and_noted(scheme, oscillator_hz, postamble):
    layout = {"carriers": 128, "guard_s": 0.00408, "training_blocks": 1, "seed": 1}
    frame = Frame(**layout, scheme=scheme, postamble=postamble)
    (found,) = stages.synchronise(modulated(frame, oscillator_hz, 2e-3), RATE, frame)
    cycles = oscillator_hz * frame.block_period_s % 1
    assert found.reception.turn == pytest.approx(2 * np.pi * cycles)
    assert len(found.reception.notes) == bool(oscillator_hz)
    assert found.reception.doppler == pytest.approx(2e-3, abs=2e-5)
    decided = frame.alphabet.nearest(stages.demodulate(found.reception, "single"))
    assert (decided == frame.sent)[frame.data_mask].all()
