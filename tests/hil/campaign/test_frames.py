"""Every kind of frame in a campaign."""

import numpy as np
import pytest
from support.campaign import tables, write

from tankbench.hil.campaign import check_bench, run_campaign, simulate
from tankbench.processing.errors import ConfigError

CLEAN = {"delays_s": [0, 0.001], "gains": [1, 0.2], "snr_db": 35}
KINDS = [
    {"scheme": "time-differential", "training_blocks": 1, "silence_s": 0.002, "preamble": "hfm"},
    {"scheme": "coherent", "constellation": "16qam", "pilot_spacing": 4, "null_edges": 8},
    {"scheme": "coherent", "training_blocks": 1, "pilot_spacing": 4, "preamble": "none"},
]


def campaign(frame, **changes):
    found = tables(frame=frame, channel=CLEAN, **changes)
    del found["frame"]["pilots"]
    return found


@pytest.mark.parametrize("frame", KINDS)
def test_each_kind_passes_the_check(frame):
    found = check_bench(campaign(frame, wiring={"emulator": {"clock_offset_ppm": 50}}))
    assert (found.problems, found.ber) == ((), 0)
    assert found.clock_offset_ppm == pytest.approx(50, abs=3)
    assert found.channels[0].delay_spread_s == pytest.approx(0.001, abs=3e-4)


def test_the_scheme_and_the_constellation_are_swept(tmp_path):
    together = {
        "frame.scheme": ["frequency-differential", "time-differential", "coherent"],
        "frame.constellation": ["qpsk", "8psk", "16qam"],
    }
    swept = campaign({"training_blocks": 1}, sweep={"together": [together]})
    table = run_campaign(swept, tmp_path, report=False, workers=1).results.table
    assert list(table["bit_errors"]) == [0, 0, 0]
    assert list(table["bits"]) == [3 * 127 * 2, 3 * 128 * 3, 3 * 128 * 4]


def test_a_grid_file_is_part_of_the_campaign_and_must_be_whole(tmp_path):
    grid = np.random.default_rng(1).choice([-1.0, 1.0], (4, 128))
    frame = {
        "scheme": "coherent",
        "constellation": "bpsk",
        "roles": "roles.npy",
        "grid": "grid.npy",
    }
    path = write(tmp_path / "c.toml", campaign(frame))
    np.save(tmp_path / "roles.npy", np.tile([1, 2], 64))
    np.save(tmp_path / "grid.npy", grid)
    simulate(path, tmp_path / "out")
    np.save(tmp_path / "roles.npy", np.tile([2, 1], 64))
    with pytest.raises(ConfigError, match="one of its files has other contents"):
        simulate(path, tmp_path / "out")
    grid[2, 0] = np.nan
    np.save(tmp_path / "grid.npy", grid)
    with pytest.raises(ConfigError, match=r"(?i)unknown|known"):
        simulate(path, tmp_path / "other")
