import dataclasses
import pickle

import numpy as np
import pytest
from scipy.signal import chirp
from support.signals import assorted_frames

from tankbench import ConfigError, Frame, Preamble, propagate, score, transmit, write_capture
from tankbench.processing.waveform.grid import DATA, NULL, PILOT, UNSCORED
from tankbench.processing.waveform.preamble import preamble_at

FRAMES = assorted_frames()
each_frame = pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
TINY = {"carriers": 6, "blocks": 2, "guard_s": 0}
QPSK = (1 + 1j) / 2**0.5
COHERENT = TINY | {"scheme": "coherent", "roles": [0, 1, 2, 2, 1, 0]}


def test_the_papers_frame_keeps_its_released_digest():
    assert Frame(seed=1, name="any").digest.startswith("07cf6339bbf99909d832")


@each_frame
def test_each_block_is_the_sum_of_its_carriers(frame):
    rate, waveform = 100_003, transmit(frame, 100_003)
    t = np.arange(waveform.size) / rate
    expected, start = np.zeros(t.size), frame.preamble_s + frame.gap_s
    hz = frame.center_hz + (np.arange(frame.carriers) / frame.carriers - 0.5) * frame.bandwidth_hz
    payload, prefix = t >= start - 1e-12, frame.guard_s * (frame.guard == "cp")
    for values in frame.cells.values:
        on = (t >= start - 1e-12) & (t < start + prefix + frame.block_s)
        expected[on] = (np.exp(2j * np.pi * np.outer(t[on] - start - prefix, hz)) @ values).real
        start += frame.block_s + frame.guard_s + frame.silence_s
    payload &= t < start
    sent, expected = waveform[payload], expected[payload]
    np.testing.assert_allclose(sent / sent.std(), expected / expected.std(), atol=1e-6)


@pytest.mark.parametrize("kind", ["lfm", "lfm-down", "hfm", "hfm-down"])
def test_chirps_match_scipy(kind):
    frame = Frame(seed=1, postamble_waveform=kind, postamble_s=0.02, chirp_band_hz=(9e3, 40e3))
    ends = (40e3, 9e3) if "down" in kind else (9e3, 40e3)
    t = np.arange(1920) / 96_000
    expected = chirp(t, ends[0], 0.02, ends[1], "linear" if "lfm" in kind else "hyperbolic")
    np.testing.assert_allclose(preamble_at(frame, t, postamble=True).real, expected, atol=1e-8)
    tail = transmit(frame, 96_000)[-1920:]
    assert np.corrcoef(tail, expected)[0, 1] > 1 - 1e-9


def test_a_baseband_preamble_is_its_passband_twin():
    def baseband(t):
        return np.sin(np.pi * t / 0.05) ** 2 * np.exp(2j * np.pi * (4e4 * t - 3e3) * t)

    own = Preamble(baseband(np.arange(600) / 12_000), 12_000, center_hz=31_000)
    t = np.arange(4800) / 96_000
    expected = baseband(t) * np.exp(2j * np.pi * 31_000 * t)
    np.testing.assert_allclose(preamble_at(Frame(seed=1, preamble=own), t), expected, atol=1e-3)
    assert 28_000 < own.band_hz[0] < own.band_hz[1] < 32_000


@each_frame
def test_a_receiver_learns_nothing_of_the_data(frame):
    other = frame.with_random_data(77)
    assert np.mean(other.sent[frame.data_mask] != frame.sent[frame.data_mask]) > 0.5
    first, second = frame.pilots_only(), other.pilots_only()
    assert first == second
    np.testing.assert_array_equal(first.cells.values, second.cells.values)
    np.testing.assert_array_equal(first.cells.roles, frame.cells.roles)
    assert np.isnan(first.symbol_values[frame.data_mask]).all()
    assert (first.info_sent == -1).all() and first.seed is None
    pilots = frame.cells.roles == PILOT
    np.testing.assert_allclose(first.cells.values[pilots], frame.cells.values[pilots])
    mask = frame.pilot_mask
    np.testing.assert_allclose(first.symbol_values[mask], frame.symbol_values[mask])


@each_frame
def test_a_frame_survives_copying_and_scores_its_own_cells(frame):
    assert pickle.loads(pickle.dumps(frame)) == dataclasses.replace(frame, name="x") == frame
    assert Frame(**frame.settings(), code=frame.code) == frame
    result = score(frame.symbols_from(frame.cells.values), frame)
    assert (result.bits, result.bit_errors) == (frame.data_bits, 0) and result.mse_db < -200


def test_the_released_pilot_symbols_are_those_sent_at_the_pilots():
    frame = Frame(carriers=64, blocks=2, pilots=8, seed=1)
    pilots = frame.pilot_mask
    assert pilots.any()
    assert np.array_equal(frame.pilot_symbols[pilots], frame.sent[pilots])
    assert set(frame.pilot_symbols[~pilots]) == {-1}


def test_differential_symbols_around_nulls_and_pilots():
    roles, grid = [2, 2, 0, 2, 1, 1, 2, 3], [1, 1j, 0, -1, 1j, 1, -1, np.nan]
    frame = Frame(carriers=8, blocks=1, roles=roles, grid=grid)
    assert frame.cells.roles.tolist() == [[UNSCORED, DATA, NULL, UNSCORED, 1, 1, DATA, UNSCORED]]
    assert frame.sent.tolist() == [[1, -1, -1, -1, 3, 2, -1]]
    assert np.flatnonzero(frame.pilot_mask).tolist() == [4]
    assert np.flatnonzero(frame.data_mask).tolist() == [0, 5]
    hidden = frame.pilots_only().symbol_values
    np.testing.assert_allclose(hidden, [[np.nan, 0, 0, np.nan, -1j, np.nan, np.nan]], atol=1e-12)
    assert np.isfinite(transmit(frame, 96_000)).all()


def test_the_shorthands_roles():
    frame = Frame(
        carriers=12,
        blocks=4,
        scheme="coherent",
        seed=1,
        null_edges=(1, 2),
        null_center=1,
        pilot_spacing=3,
        pilot_offset=1,
        training_blocks=1,
        training_period=3,
    )
    training, comb = "011111011100", "021221021200"
    assert ["".join(map(str, row)) for row in frame.cells.roles] == [training, comb, comb, training]
    assert frame.occupied_hz == (27_000, 36_000) and frame.occupied_bandwidth_hz == 9000


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (COHERENT | {"grid": [0, np.nan, QPSK, QPSK, 1, 0]}, "block 0, carrier 1 .* is a pilot"),
        (COHERENT | {"grid": [0, 0, QPSK, QPSK, 1, 0]}, "carrier 1 .* calls a pilot"),
        (COHERENT | {"grid": [1, 1, QPSK, QPSK, 1, 0]}, "carrier 0 .* calls null"),
        (COHERENT | {"grid": [0, 1, QPSK, 0.3, 1, 0]}, "0.3 at block 0, carrier 3 .* no point"),
        (COHERENT | {"grid": [0, 1, 1 + 1j, 1 - 1j, 1, 0]}, "divide the grid by 1.414"),
        (COHERENT | {"grid": [0, 1, 1, -1, 1, 0]}, 'set constellation = "bpsk"'),
        (COHERENT | {"grid": [0, 1, QPSK, QPSK, 1, 0], "seed": 1}, "remove seed"),
        (COHERENT | {"roles": [0, 1, 2, 2, 2, 0], "seed": 1}, "pilots on at least 2"),
        (COHERENT | {"roles": [0, 1, 2, 4, 1, 0], "seed": 1}, "4 at block 0, carrier 3 .* no role"),
        (COHERENT | {"roles": [1, 2], "seed": 1}, "shape"),
        (COHERENT | {"seed": 1, "pilot_spacing": 2}, "both roles and pilot_spacing"),
        (COHERENT | {"seed": 1, "pilots": 3}, "pilots is 3"),
        (COHERENT | {"seed": 1, "psk_order": 8, "constellation": "16qam"}, "both psk_order"),
        (COHERENT | {"seed": 1, "labels": [0, 1, 1, 2]}, "each number from 0 to 3 once"),
        (COHERENT | {"seed": 1, "constellation": [1, 2, 3]}, "2, 4, 8"),
        (TINY | {"grid": [1, 1, QPSK, 1, 1, 1]}, "carrier 2 .* ratio"),
        (TINY | {"constellation": "16qam"}, 'scheme = "coherent"'),
        (TINY | {"scheme": "time-differential", "blocks": 1}, "at least 2"),
        (TINY | {"scheme": "time-differential", "preamble": "none"}, "no pilots"),
        ({"seed": 1, "null_edges": 512}, "no cell for data"),
        ({"seed": 1, "null_edges": 400, "center_hz": 5000}, "give chirp_band_hz"),
        ({"seed": 1, "postamble": False, "postamble_waveform": "hfm"}, "postamble = true"),
        (TINY | {"pilots": 0, "symbols": np.full((2, 5), QPSK)}, "symbols has .* not a point"),
        ({"seed": 1, "postamble_s": 0.1}, "own kind"),
        (TINY | {"pilots": 0, "symbols": [[1], [1, 2]]}, "unequal"),
        (TINY | {"pilots": 0, "symbols": "symbols.csv"}, "array of numbers"),
        ({"seed": 1, "guard": np.array(["cp", "zp"])}, "guard is"),
    ],
)
def test_contradictions_are_refused(keys, message):
    with pytest.raises(ConfigError, match=message):
        Frame(**keys)


@pytest.mark.parametrize("order", [2, 8])
def test_complex_symbols_mean_what_they_do_in_a_file(order):
    frame = Frame(psk_order=order, seed=1)
    assert Frame(psk_order=order, symbols=frame.symbol_values.round(6)) == frame


def test_a_postamble_like_the_preamble_is_no_different_one():
    assert Frame(seed=1, postamble_waveform="lfm", postamble_s=0.05) == Frame(seed=1)
    first, second = (Preamble(np.sin(np.arange(99)), 96_000) for _ in range(2))
    assert Frame(seed=1, preamble=first, postamble_waveform=second).postamble_waveform is None


def test_numpy_scalars_give_an_equal_frame():
    plain = Frame(seed=1)
    assert Frame(**{key: np.array(value)[()] for key, value in plain.settings().items()}) == plain


@pytest.mark.parametrize(
    "call",
    [
        lambda path: Preamble(np.exp(1j * np.arange(9)), 8000),
        lambda path: Preamble("preamble.wav", 8000),
        lambda path: transmit("frame.toml", 96_000),
        lambda path: propagate({"seed": 1}),
        lambda path: score(np.ones((8, 1023)), None),
        lambda path: score(np.full((8, 1023), np.nan), Frame(seed=1)),
        lambda path: write_capture(path, [1, 2], 8000, frame="frame.toml"),
        lambda path: write_capture(path, [[1], [1, 2]], 8000),
        lambda path: write_capture(path, [1, 2], 8000, start_utc="2030-01-01"),
        lambda path: write_capture(path, [1, 2], 8000, code_range=(0, 1, 2)),
        lambda path: write_capture(path, [1, 2], 8000, code_range=(2, 1)),
        lambda path: write_capture(path, [1, 2], 8000, volts_per_code="1 mV"),
        lambda path: write_capture(path, [1, 2], 8000, metadata="a note"),
        lambda path: write_capture(path, [1, 2], 8000, arrays={"a": [[1], [1, 2]]}),
        lambda path: write_capture(path, [1, 2], 8000, arrays={"": [1]}),
        lambda path: write_capture(path, [1, 2], 0.5),
    ],
)
def test_the_api_checks_its_arguments(call, tmp_path):
    with pytest.raises(ConfigError):
        call(tmp_path / "a.h5")
    assert not list(tmp_path.iterdir())
