import numpy as np
import pytest
from support.channels import RATE, band_power, error_db, probe, send, times

from tankbench import ConfigError, Frame, propagate

# The nominal band reaches from -12 to 116 kHz, past 0 Hz and half the sample rate.
SPARSE = Frame(
    center_hz=52_000,
    bandwidth_hz=128_000,
    carriers=2048,
    blocks=16,
    guard_s=0.002,
    silence_s=0.006,
    preamble="none",
    seed=1,
    scheme="coherent",
    pilot_spacing=4,
    null_edges=(640, 1216),
)


@pytest.mark.parametrize("noise", ["white", "ocean"])
def test_the_snr_counts_the_occupied_band_while_blocks_sound(noise):
    table = {"delays_s": [0], "gains": [1], "snr_db": 10}
    clean = propagate(SPARSE, table | {"noise": "none"}).samples
    added = propagate(SPARSE, table | {"noise": noise}).samples - clean
    power = np.sum(clean.astype(float) ** 2) / (16 * 0.018 * RATE)
    assert 10 * np.log10(power / band_power(added, 28_000, 40_000)) == pytest.approx(10, abs=0.2)


def test_fading_and_a_transducer_need_only_the_occupied_band():
    table = {"model": "shallow-water", "clip_level": 0.9}
    table |= {"transducer_curve_hz": [28e3, 40e3], "transducer_curve_db": [0, -3]}
    samples = propagate(SPARSE, table).samples
    assert band_power(samples, 28_000, 40_000) > 0.9 * np.mean(samples**2)


def test_motion_in_air():
    received = send({"delays_s": [0], "gains": [1], "acceleration_m_s2": 2, "sound_speed_m_s": 343})
    t = times(received)
    assert error_db(received.samples[:, 0], probe(t + t**2 / 343).real) < -70
    with pytest.raises(ConfigError, match="sound_speed_m_s"):
        send({"sound_speed_m_s": 1.5})


@pytest.mark.parametrize(
    "table",
    [
        {"delays_s": [0], "gains": [1], "angles_deg": [30], "hydrophones": 2},
        {"model": "tank", "wall_loss_db": 20},
        {"model": "shallow-water", "fading": False, "weakest_ray_db": -0.5},
    ],
)
def test_delays_grow_as_sound_slows(table):
    water, air = (send(table | {"sound_speed_m_s": c}).arrays["path_delays_s"] for c in (1500, 300))
    first = [np.unique(delays_s.round(12))[1] for delays_s in (water, air)]
    assert first[1] == pytest.approx(5 * first[0])
