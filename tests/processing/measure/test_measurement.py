"""The measured channel, against closed forms and a simulator that shares no code with it."""

import dataclasses

import numpy as np
import pytest
from support.doubly_spread import Water, with_noise

from tankbench import ConfigError, Frame, InputError, measure_channel, propagate, transmit
from tankbench.processing.measure import spreading, statistics

RATE = 24_000
FRAME = Frame(6000, 4000, 256, 10, guard_s=0.016, seed=1)
QUARTER_HZ = 0.25 / FRAME.block_period_s


def heard(water, frame=FRAME, snr_db=20, hydrophones=1):
    clean = water.carry(transmit(frame, RATE), RATE, frame.bandwidth_hz, hydrophones)
    return with_noise(clean, RATE, frame, snr_db, 0)


def paths(delays_s, gains, shifts_hz=0.0, sines=0.0, **motion):
    arrays = np.broadcast_arrays(delays_s, np.array(gains, complex), shifts_hz, sines)
    return Water(*arrays, FRAME.center_hz, **motion)


def test_the_convolution_is_the_literal_sum_and_has_its_adjoint():
    rng, grid, count = np.random.default_rng(0), spreading.Grid(-3, 9, 12), 500
    sent, samples, cells = (
        rng.standard_normal((*s, 2), "f").view("c8")[..., 0] for s in [(600,), (count,), (12, 9)]
    )
    through = spreading._Convolution(sent, 40, count, grid)
    assert np.vdot(through.forward(cells), samples) == pytest.approx(
        np.vdot(cells, through.adjoint(samples)), 1e-4
    )
    cells[3:] = 0
    n = np.arange(count)
    wanted = sum(
        cells[k, tap]
        * (np.sqrt(2) if k else 1)
        * np.cos(np.pi * k * n / count)
        * sent[40 + n - (tap - 3)]
        for k in range(3)
        for tap in range(9)
    )
    assert np.linalg.norm(through.forward(cells) - wanted) < 0.01 * np.linalg.norm(wanted)


def test_two_paths_in_closed_form():
    channel = measure_channel(heard(paths([0, 0.004], [1, 1], [-1.5, 1.5]), snr_db=30), RATE, FRAME)
    half_s = 0.002 - 1.5 / FRAME.center_hz * FRAME.duration_s / 2  # the paths draw together
    assert channel.rms_delay_spread_s == pytest.approx(half_s, 0.02)
    assert channel.doppler_spread_hz == pytest.approx(1.5, 0.05)
    # Both correlations are cosines, which fall to a half at a sixth of a turn.
    assert channel.coherence_bandwidth_hz == pytest.approx(1 / 6 / half_s, 0.03)
    assert channel.coherence_time_s == pytest.approx(1 / 6 / 1.5, 0.05)
    assert channel.fit_db == pytest.approx(-30, abs=2)
    assert channel.bounds == {}
    for name, axes in channel.axes.items():
        assert getattr(channel, name).shape == tuple(len(getattr(channel, axis)) for axis in axes)
    middle = np.average(channel.delays_s, weights=channel.profile[0])
    early, late = (
        channel.dopplers_hz[channel.scattering[:, 0, side].sum(axis=1).argmax()]
        for side in (channel.delays_s < middle, channel.delays_s > middle)
    )
    assert late - early == pytest.approx(3, abs=0.4)


@pytest.mark.parametrize(
    ("doppler_hz", "hydrophones", "changes"),
    [
        (0.5, 3, {}),
        (QUARTER_HZ, 1, {}),
        (QUARTER_HZ, 2, {"guard": "zp", "scheme": "coherent", "pilot_spacing": 4}),
    ],
)
def test_both_spreads_of_doubly_spread_water(doppler_hz, hydrophones, changes):
    frame = dataclasses.replace(FRAME, **changes)
    water = Water.draw(11, frame.center_hz, doppler_hz, scale=7e-4)
    channel = measure_channel(heard(water, frame, hydrophones=hydrophones), RATE, frame)
    assert channel.rms_delay_spread_s == pytest.approx(water.rms_delay_spread_s, 0.15)
    assert channel.doppler_spread_hz == pytest.approx(doppler_hz, 0.15)
    assert channel.hydrophones == tuple(range(1, hydrophones + 1))


@pytest.mark.parametrize("noise", ["white", "impulsive", "ocean"])
def test_noise_widens_neither_spread(noise):
    table = {"delays_s": [0], "gains": [1], "snr_db": 5, "noise": noise}
    channel = measure_channel(propagate(FRAME, table, RATE).samples, RATE, FRAME)
    assert channel.rms_delay_spread_s < 0.5 / FRAME.bandwidth_hz
    assert channel.doppler_spread_hz < 0.1
    assert {"doppler_spread_hz", "coherence_time_s", "coherence_bandwidth_hz"} <= set(
        channel.bounds
    )
    assert noise == "impulsive" or "too short" in channel.notes[-1]


def test_common_motion_is_no_doppler_spread():
    channel = measure_channel(
        heard(paths([0, 0.003], [1, 0.6], acceleration_m_s2=2.0)), RATE, FRAME
    )
    assert channel.doppler_spread_hz < 0.15
    bend = 2 * np.polyfit(channel.times_s, channel.advance_s, 2)[0]
    assert bend * 1500 == pytest.approx(2.0, 0.05)


def test_an_overspread_channel_is_called_so():
    channel = measure_channel(heard(Water.draw(3, 6000, 12, 0.015, each=60)), RATE, FRAME)
    assert channel.bounds["doppler_spread_hz"] == statistics.LOWER
    assert channel.doppler_spread_hz < 12
    assert "overspread" in channel.notes[0]


def test_echoes_far_beyond_the_guard_are_found():
    water = paths([0, 0.002, 0.15], [1, 0.5, 0.1])
    channel = measure_channel(heard(water), RATE, FRAME)
    assert channel.rms_delay_spread_s == pytest.approx(water.rms_delay_spread_s, 0.05)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"scheme": "time-differential", "training_blocks": 1},
        {
            "scheme": "coherent",
            "pilot_spacing": 4,
            "code": {"type": "convolutional", "generators": ["171", "133"]},
        },
    ],
)
def test_decisions_serve_where_the_data_is_unknown(changes):
    frame = dataclasses.replace(FRAME, **changes)
    water = paths([0, 0.003], [1, 0.4j], [0, 0.8])
    samples = heard(water, frame)
    known, decided = (measure_channel(samples, RATE, one) for one in (frame, frame.pilots_only()))
    assert decided.fit_db == pytest.approx(known.fit_db, abs=0.5)
    assert decided.doppler_spread_hz == pytest.approx(known.doppler_spread_hz, 0.05)


def test_decisions_that_slip_across_a_fade_are_put_right():
    for seed in range(4):
        water = Water.draw(seed, 6000, 0.3, span_s=0.002)
        known, decided = (
            measure_channel(heard(water), RATE, one) for one in (FRAME, FRAME.pilots_only())
        )
        upper = decided.bounds.get("doppler_spread_hz") == statistics.UPPER
        assert upper or decided.doppler_spread_hz == pytest.approx(known.doppler_spread_hz, 0.15)


def test_poor_decisions_make_the_spreads_upper_bounds():
    channel = measure_channel(heard(paths([0], [1]), snr_db=2), RATE, FRAME.pilots_only())
    assert channel.bounds["rms_delay_spread_s"] == statistics.UPPER


def test_each_ray_is_found_at_its_angle():
    water = paths([0, 0.004], [1, 0.7], sines=np.sin(np.radians([20, -35])))
    channel = measure_channel(heard(water, hydrophones=6), RATE, FRAME)
    angles = np.arange(-90, 91)
    beams = channel.by_angle(0.1 * np.arange(6), angles)
    for delay_s, angle in [(0, 20), (0.004, -35)]:
        assert angles[
            beams[:, np.abs(channel.delays_s - delay_s).argmin()].argmax()
        ] == pytest.approx(angle, abs=1)
    with pytest.raises(ConfigError, match="a place for each of the 6"):
        channel.by_angle([0, 1], angles)


def test_a_ship_is_kept_as_noise_and_does_not_colour_the_channel():
    table = {
        "delays_s": [0],
        "gains": [1],
        "angles_deg": [0],
        "hydrophones": 3,
        "interferer_db": 0,
        "interferer_deg": 40,
    }
    channel = measure_channel(propagate(FRAME, table, RATE, lead_s=0.4).samples, RATE, FRAME)
    assert channel.rms_delay_spread_s < 0.5 / FRAME.bandwidth_hz
    covariance, hz = channel.noise.covariance, channel.noise.frequencies_hz
    steering = np.exp(-2j * np.pi * hz * 0.1 * np.sin(np.radians(40)) / 1500)
    coherence = covariance[:, 1, 0] / covariance[:, 0, 0]
    assert np.abs(coherence - steering).max() < 0.25


def test_what_cannot_be_measured_is_explained():
    with pytest.raises(InputError, match="hold 0 frames"):
        measure_channel(np.random.default_rng(0).standard_normal(30_000), RATE, FRAME)
    with pytest.raises(ConfigError, match="sample_rate_hz"):
        measure_channel(np.zeros(9), frame=FRAME)
