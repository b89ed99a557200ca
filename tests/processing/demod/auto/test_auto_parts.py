"""The auto receiver's stages, each against a literal sum, a dense solution or the truth."""

import itertools

import numpy as np
import pytest

from tankbench import Frame, Settings, propagate, receive
from tankbench.processing.demod.auto.choice import choose, disorder
from tankbench.processing.demod.auto.clock import Clock
from tankbench.processing.demod.auto.marks import block_responses, sound
from tankbench.processing.demod.auto.matching import match_paths
from tankbench.processing.demod.auto.numerics import solve
from tankbench.processing.demod.auto.paths import PathFit
from tankbench.processing.demod.auto.sequence import ORDER, detect_sequence
from tankbench.processing.demod.auto.tracking import track
from tankbench.processing.demod.auto.varying import Expansion
from tankbench.processing.demod.auto.waveform import Waveform
from tankbench.processing.waveform.symbols import constellation

RATE = 96_000
QPSK = constellation(4)


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64) / 2**0.5


def reception_of(frame, channel):
    samples = propagate(frame, channel, RATE).samples
    return receive(samples, RATE, frame, Settings(methods="single"))[0].reception


def test_conjugate_gradients_solve_separate_systems():
    rng = np.random.default_rng(0)
    roots, target = noise(rng, 3, 6, 6), 1000 * noise(rng, 3, 6)
    matrices = roots @ roots.conj().swapaxes(1, 2) + np.eye(6, dtype=np.float32)
    found = solve(lambda x: (matrices @ x[..., None])[..., 0], target, np.copy, 12, 1)
    np.testing.assert_allclose(
        found, np.linalg.solve(matrices, target[..., None])[..., 0], atol=0.5
    )


@pytest.mark.parametrize("seed", range(8))
def test_sequence_is_the_likeliest_of_all(seed):
    rng = np.random.default_rng(seed)
    delays, carriers = np.array([0.02, 0.17]), 6
    correlation = np.exp(-2j * np.pi * np.outer(np.arange(ORDER + 1), delays)).mean(axis=1)
    correlation[0] += 0.05
    waves = np.exp(-2j * np.pi * np.outer(delays, np.arange(carriers)))
    y = noise(rng, 2, 2) @ waves / 2**0.5 * rng.choice(QPSK, carriers)
    y += 0.05**0.5 * noise(rng, 2, carriers)
    inverse = np.linalg.inv(waves.T @ waves.conj() / 2 + 0.05 * np.eye(carriers))
    options = QPSK[[(0, *q) for q in itertools.product(range(4), repeat=carriers - 1)]]
    u = y / options[:, None]
    best = options[np.einsum("ohi,ij,ohj->o", u.conj(), inverse, u).real.argmin()]
    unknown = np.full((1, carriers - 1), -1, np.int8)
    found = detect_sequence(
        y[:, None], np.ones((2, 1, carriers)), np.stack([correlation] * 2), unknown, 4
    )
    np.testing.assert_allclose(found[0], best, atol=1e-6)


@pytest.mark.parametrize("guard", ["cp", "zp"])
def test_expansion_of_a_moving_path_is_the_literal_sum(guard):
    frame = Frame(carriers=256, blocks=1, guard=guard, pilots=0)
    delay_s, scale, start_s = 0.004, 5e-4, 0.3
    d = np.random.default_rng(1).choice(QPSK, (1, 256)).astype(np.complex64)
    f = frame.low_hz + np.arange(256) * frame.spacing_hz
    t = (np.arange(4096) + 0.5) / 4096 * frame.block_s + (guard == "zp") * (
        delay_s - scale * start_s
    )
    sent_s = t - delay_s + scale * (start_s + t - delay_s)
    heard = np.exp(2j * np.pi * np.outer(sent_s, f)) @ d[0]
    literal = np.exp(-2j * np.pi * np.outer(f, t)) @ heard / t.size

    paths = PathFit(np.ones(1, complex), np.array([delay_s]), np.array([scale]), 0.0)
    expansion = Expansion(256, guard == "zp")
    responses = block_responses(paths, frame, np.array([start_s]), 6)[None]
    found = expansion.receive(responses, expansion.regressors(d, 6))[0, 0]
    assert np.mean(np.abs(literal - responses[0, 0, 0] * d[0]) ** 2) > 0.2
    assert np.mean(np.abs(literal - found) ** 2) < 4e-3


@pytest.mark.parametrize("padded", [False, True])
def test_expansions_adjoints_are_adjoint(padded):
    rng, expansion = np.random.default_rng(2), Expansion(50, padded)
    responses, d, y = noise(rng, 2, 3, 4, 50), noise(rng, 3, 50), noise(rng, 2, 3, 50)
    regressors = expansion.regressors(d, 4)
    forward = pytest.approx(np.vdot(y, expansion.receive(responses, regressors)), rel=1e-4)
    assert np.vdot(expansion.correlate(y, regressors, 4), responses) == forward
    assert np.vdot(expansion.system(responses, y, np.ones(y.shape, "f")).matched, d) == forward


@pytest.mark.parametrize("guard", ["cp", "zp"])
def test_waveforms_adjoint_is_adjoint(guard):
    frame = Frame(carriers=40, blocks=5, guard=guard, guard_s=0.00713, pilots=0, seed=1)
    waveform = Waveform(Clock(reception_of(frame, {})), np.zeros(1), 0.01)
    rng = np.random.default_rng(3)
    d, y = noise(rng, 5, 40), noise(rng, waveform.size)
    assert np.vdot(waveform.match(y), d) == pytest.approx(np.vdot(y, waveform.send(d)), rel=1e-4)


@pytest.mark.parametrize("carriers", [256, 2048])
def test_tracked_clock_gives_the_true_times_of_arrival(carriers):
    frame = Frame(carriers=carriers, blocks=8192 // carriers, seed=2)
    reception = reception_of(frame, {"doppler": 4e-3, "acceleration_m_s2": 1.5, "snr_db": 20})
    sent_s = frame.block_starts_s
    plain_s = reception.start_s + sent_s / (1 + reception.doppler)
    tracked_s = plain_s - track(reception).advance_s(sent_s)
    true_s = 0.1 + (np.sqrt(1.004**2 + 2e-3 * sent_s) - 1.004) / 1e-3
    assert np.abs(plain_s - true_s).max() > 7e-5
    assert np.abs(tracked_s - true_s).max() < 1e-5


def test_marks_give_the_paths_even_where_two_cross():
    gains, scales = np.array([0.7, 0.45, 1]), np.array([-1.2e-4, 1e-4, 0])
    channel = {"delays_s": [0, 1.5e-4, 3e-3], "gains": gains, "path_dopplers": scales}
    reception = reception_of(Frame(seed=3), channel)
    paths = match_paths(sound(Clock(reception), reception.best))
    strongest = np.argsort(-np.abs(paths.gains))[[1, 2, 0]]
    np.testing.assert_allclose(
        np.abs(paths.gains[strongest] / paths.gains[strongest[2]]), gains, 0.05
    )
    np.testing.assert_allclose(paths.scales[strongest] + reception.doppler, scales, atol=2e-6)


def test_disorder_counts_values_of_any_phase_whatever_their_size():
    anywhere = np.exp(2j * np.pi * np.arange(1000) / 1000)[None]
    assert disorder(anywhere, 4) == pytest.approx(1000, rel=1e-3)
    assert disorder(1e-6 * anywhere, 8) == pytest.approx(1000, rel=1e-3)
    assert disorder(3 * QPSK[None], 4) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("kind", ["wrong carrier", "collapsed", "not finite"])
def test_a_clean_look_does_not_win_the_choice(kind):
    frame = Frame(blocks=1, seed=4)
    sent = QPSK[frame.sent]
    honest = sent + 0.3 * noise(np.random.default_rng(4), *sent.shape)
    rival = {
        "wrong carrier": np.roll(sent, 1),
        "collapsed": np.where(frame.pilot_mask, sent, 1),
        "not finite": np.where(frame.pilot_mask, sent, np.nan),
    }[kind]
    assert choose([honest], [rival], [rival], frame.pilots_only()) is honest
    assert choose([honest], [], [sent], frame.pilots_only()) is sent
