import dataclasses
import json

import numpy as np
import pytest
from support.channels import FRAME, RATE, send

from tankbench.datasets.channels import channel_from_table, propagate
from tankbench.processing.errors import ConfigError


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"model": "tnak"}, "Did you mean 'tank'"),
        ({"model": ["tank"]}, "model is"),
        ({"snr": 3}, "Did you mean 'snr_db'"),
        ({"size_m": [1, 1, 1]}, "set model to 'tank'"),
        ({"model": "paper", "depth_m": 30}, 'use model = "shallow-water"'),
        ({"model": "paths"}, "needs delays_s"),
        ({"delays_s": [0, 1e-3], "gains": [1]}, "gains has 1 values"),
        ({"delays_s": [0, 40], "gains": [1, 1]}, "delays_s is 40"),
        ({"path_dopplers": [0, 1e-4]}, "path_dopplers has 2 values"),
        ({"doppler": 3}, "doppler is 3"),
        ({"snr_db": "high"}, "snr_db is 'high'"),
        ({"snr_db": 3, "noise_rms": 1}, "keep one"),
        ({"noise": "recording"}, "noise_file"),
        ({"wind_m_s": 10}, 'wind_m_s .* noise = "ocean"'),
        ({"transducer_q": 10}, "transducer_resonance_hz"),
        ({"model": "tank", "hydrophone_m": [5, 1, 1]}, "not inside the water"),
        ({"model": "tank", "wall_loss_db": 1e-3}, "rings for more than"),
        ({"model": "tank", "size_m": [500, 0.1, 0.1]}, "echoes in all"),
        ({"model": "shallow-water", "hydrophone_depth_m": 101}, "hydrophone_depth_m is 101"),
        ({"model": "watermark", "file": "absent.mat"}, "absent.mat cannot be opened"),
        ({"model": "bellhop", "file": "."}, "is not a file"),
    ],
)
def test_a_wrong_table_names_its_place_and_its_key(table, message):
    with pytest.raises(ConfigError, match=rf"^lab.toml \[channel\].*{message}"):
        channel_from_table(table, ".", "lab.toml [channel]")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({}, {"rate": 60_000}, "sample_rate_hz"),
        ({}, {"waveform": np.ones(9, complex)}, "real passband"),
        ({}, {"waveform": np.full(9, np.nan)}, "NaN"),
        (
            {"model": "shallow-water", "bottom_speed_m_s": 5000, "range_m": 6000},
            {},
            "set fading = false",
        ),
        ({"hydrophones": 64}, {"lead_s": 3000}, "limit"),
        ({"wave_amplitude_m": 50, "wave_period_s": 1}, {}, "lengthen wave_period_s"),
        ({"transducer_curve_hz": [3e4, 4e4], "transducer_curve_db": [0, 0]}, {}, "covers 30000"),
    ],
)
def test_what_cannot_be_sent_is_refused(table, options, message):
    with pytest.raises(ConfigError, match=message):
        send(table, **options)


def test_silence_gives_silence_and_no_snr():
    heard = send({"noise": "white"}, np.zeros(100))
    assert not heard.samples.any()
    assert heard.truth["snr_db"] is None


@pytest.mark.parametrize("model", ["four-path", "tank", "paper", "shallow-water"])
def test_an_extreme_number_is_refused_or_gives_finite_samples(model):
    frame = dataclasses.replace(FRAME, blocks=1, carriers=32, preamble_s=0.004, gap_s=0.004)
    base = channel_from_table({"model": model})
    stages = [base.medium] + [base.motion, base.projector, base.noise] * (model == "four-path")
    keys = [field.name for stage in stages for field in dataclasses.fields(stage)]
    served = 0
    for key in keys:
        for value in (0, -1, 1e-300, 1, 1e300, np.inf, np.nan):
            try:
                heard = propagate(frame, {"model": model, key: value}, RATE, lead_s=0, trail_s=0)
            except ConfigError:
                continue
            assert np.isfinite(heard.samples).all() and heard.samples.any(), (key, value)
            json.dumps(heard.truth, allow_nan=False)
            served += 1
    assert served >= 10
