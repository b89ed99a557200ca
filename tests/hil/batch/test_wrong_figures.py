"""Signals that once gave a wrong figure with the status ok. Each has its right value here."""

import dataclasses

import numpy as np
import pytest
import soundfile

import tankbench
from tankbench import Frame, ReadOptions, Settings, propagate, transmit

RATE = 48_000
FRAME = Frame(12e3, 4e3, 256, 4, pilots=100, seed=1)
COMB = Frame(12e3, 4e3, 256, 4, scheme="coherent", pilot_spacing=4, seed=1)


def water(frame=FRAME, seed=0, lead_s=0.1, **table):
    return propagate(frame, table, RATE, seed=seed, lead_s=lead_s).samples


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


@pytest.fixture
def run(tmp_path):
    def process(samples, frame=FRAME, settings=None, **options):
        soundfile.write(tmp_path / "rx.wav", samples, RATE, "FLOAT")
        settings = Settings(["single"], **settings or {})
        return tankbench.run_batch(
            tmp_path / "rx.wav",
            tmp_path / "out",
            frame,
            settings=settings,
            workers=1,
            report=False,
            **options,
        )

    return process


@pytest.mark.parametrize(
    ("travel_s", "snr_db", "monitor_db"), [(0, 8, 60), (0.003, 30, 40), (0.15, 12, 45)]
)
def test_a_drive_monitor_is_left_out(run, travel_s, snr_db, monitor_db):
    heard = water(snr_db=snr_db, lead_s=0.1 + travel_s)[:, 0]
    cable = propagate(
        FRAME, {"delays_s": [0], "gains": [1], "snr_db": monitor_db}, RATE, trail_s=1
    ).samples
    both = np.column_stack([cable[: heard.size, 0], heard])
    alone, result = run(heard).table.iloc[0], run(both)
    row = result.table.iloc[0]
    assert (len(result.table), row.hydrophones, row.monitors) == (1, "2", "1")
    assert (row.bit_errors, row.snr_db) == (alone.bit_errors, pytest.approx(alone.snr_db, abs=0.1))
    assert "drive monitor" in result.text
    assert "not the water's" in run(both, settings={"hydrophones": [1, 2]}).table.note[0]


def test_quiet_hydrophones_of_one_array_are_no_monitors(run):
    assert (
        run(water(delays_s=[0], gains=[1], hydrophones=3, snr_db=50)).table.hydrophones[0]
        == "1 2 3"
    )


@pytest.mark.parametrize(
    ("muted_s", "gain"), [(0.02, 0.01), (0.075, 0.1), (0.099, 0.01), (0.099, 0)]
)
def test_a_muted_start_is_not_the_noise(run, muted_s, gain):
    samples = water(snr_db=14)
    samples[: int(muted_s * RATE)] *= gain
    assert run(samples).table.snr_db[0] == pytest.approx(14, abs=1.5)


def test_long_reverberation_is_not_taken_for_the_end_of_a_mute(run):
    samples = water(model="tank", wall_loss_db=0.3, snr_db=40)
    assert run(samples).table.snr_db[0] == pytest.approx(40, abs=2)


@pytest.mark.parametrize(
    "frame", [FRAME, dataclasses.replace(COMB, constellation="16qam", guard="zp")]
)
@pytest.mark.parametrize("burst_s", [0.005, 0.05])
def test_a_burst_lowers_the_snr_and_is_named(run, frame, burst_s):
    samples, count = water(frame, snr_db=25)[:, 0], int(burst_s * RATE)
    level = np.mean(samples[int(0.2 * RATE) : int(0.24 * RATE)] ** 2)
    assert run(samples, frame).table.burst_db[0] == 0
    # In the band, it has four times the energy of a block.
    samples[int(0.28 * RATE) :][:count] += noise(count) * np.sqrt(4 * 6 * level * 0.064 / burst_s)
    result = run(samples, frame)
    assert result.table.snr_db[0] == pytest.approx(0, abs=2)
    assert "Bursts of noise" in result.text


def test_a_fading_level_is_no_burst(run):
    table = {"delays_s": [0, 1e-5], "gains": [1, 0.8], "path_dopplers": [0, 1.5e-4]}
    assert run(water(**table)).table.burst_db[0] == 0


def test_no_tone_is_cancelled_where_the_silence_shows_none(run):
    frame = Frame(12e3, 4e3, 256, 4, pilots=20, seed=140)
    samples = water(frame, 140, model="tank", wall_loss_db=2, snr_db=50)
    assert "tones" not in str(run(samples, frame).table.note[0])


@pytest.mark.parametrize("sent", ["bpsk", "qpsk", "8psk", "16qam"])
def test_the_constellation_is_told_without_a_payload(run, sent):
    def described(name, **more):
        grid = np.where(COMB.cells.roles == 1, COMB.cells.values, np.nan)
        grid = grid * dataclasses.replace(COMB, constellation=name).alphabet.scale
        return dataclasses.replace(
            COMB, constellation=name, grid=grid, name=name, **{"seed": None} | more
        )

    samples, frames = (
        water(described(sent, seed=2), snr_db=25),
        [*map(described, ["16qam", "8psk", "qpsk", "bpsk"])],
    )
    assert [run(samples, order).table.description[0] for order in (frames, frames[::-1])] == [
        sent
    ] * 2


@pytest.mark.parametrize("frame", [FRAME, COMB])
def test_another_packets_payload_is_a_mismatch(run, frame):
    result = run(water(frame.with_random_data(5), snr_db=25), frame)
    assert result.table.status[0] == "mismatch"
    assert result.failed and result.summary.bits[0] == 0
    assert run(water(frame, snr_db=0), frame).table.status[0] == "ok"


def train(count, lead_s):
    grid = COMB.cells.values.copy()
    grid[:, ::4] = grid[0, ::4]
    frame = dataclasses.replace(COMB, grid=grid, seed=None, preamble="none")
    samples = np.r_[
        np.zeros(int(lead_s * RATE)), np.tile(transmit(frame, RATE), count), np.zeros(RATE // 10)
    ]
    return frame, samples + 0.01 * noise(samples.size)


@pytest.mark.parametrize("piece_s", [None, 1.0])
def test_frames_back_to_back_each_get_their_row(run, piece_s):
    frame, samples = train(12, 0.05)
    table = run(samples, frame, piece_s=piece_s).table
    assert table.start_s.tolist() == pytest.approx(0.05 + 0.32 * np.arange(12), abs=1e-3)
    assert (table.status == "ok").all() and table.bit_errors.sum() == 0


def test_a_train_whose_start_was_not_recorded_is_ambiguous(run):
    frame, samples = train(5, 0)
    assert "ok" not in set(run(samples[int(0.08 * RATE) :], frame).table.status)


def test_packets_that_share_their_chirps_are_all_found(run):
    frames = [dataclasses.replace(FRAME, gap_s=0, seed=n, name=f"packet{n}") for n in range(3)]
    chirp = int(FRAME.preamble_s * RATE)
    parts = [transmit(frame, RATE)[chirp * bool(n) :] for n, frame in enumerate(frames)]
    samples = np.pad(np.concatenate(parts), RATE // 10)
    table = run(samples + 0.01 * noise(samples.size), frames).table
    assert table.description.tolist() == ["packet0", "packet1", "packet2"]


def test_a_faint_chirp_at_the_end_is_no_frame(run):
    frame = dataclasses.replace(FRAME, postamble_waveform="lfm-down")
    sent = transmit(frame, RATE)
    samples = np.r_[np.zeros(4800), sent, np.zeros(4800), 0.005 * sent[:2400], np.zeros(2400)]
    assert run(samples + 2e-4 * noise(samples.size), frame).table.status.tolist() == ["ok"]


def test_swapped_i_and_q_are_named_and_mended(run):
    from scipy.signal import hilbert

    samples = water()[:, 0]
    baseband = hilbert(samples) * np.exp(-2j * np.pi * 12e3 * np.arange(samples.size) / RATE)
    swapped = np.column_stack([baseband.imag, baseband.real])
    assert "--swap-iq" in run(swapped, read_options=ReadOptions(center_hz=12e3)).table.note[0]
    assert (
        run(swapped, read_options=ReadOptions(center_hz=12e3, swap_iq=True)).table.bit_errors[0]
        == 0
    )
    down = dataclasses.replace(FRAME, preamble="lfm-down")
    note = run(swapped[:, ::-1], down, read_options=ReadOptions(center_hz=12e3)).table.note[0]
    assert 'probably "lfm"' in note and "swap" not in note
