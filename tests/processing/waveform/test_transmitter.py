import numpy as np
import pytest
import soundfile
from support import SHARED, needs_shared
from support.signals import literal_waveform, short_frame

from tankbench.datasets.descriptions.frame_file import load_frame
from tankbench.processing.errors import ConfigError
from tankbench.processing.interpolation import interpolate
from tankbench.processing.waveform.frame import Frame, Preamble
from tankbench.processing.waveform.symbols import to_bits
from tankbench.processing.waveform.transmitter import transmit


def residual(waveform, parts):
    """What is left of a waveform after the best gain on each part."""
    basis = np.array(parts).T
    return np.abs(waveform - basis @ np.linalg.lstsq(basis, waveform, rcond=None)[0]).max()


@pytest.mark.parametrize("guard", ["cp", "zp"])
@pytest.mark.parametrize(
    ("order", "rate", "doppler"),
    [(2, 96_000, 0), (4, 100_003.7, 0), (8, 88_200, 7e-3), (16, 250_000, -1e-2)],
)
def test_waveform_is_the_defining_sum(guard, order, rate, doppler):
    frame = short_frame(carriers=53, blocks=3, guard=guard, guard_s=0.00517, psk_order=order)
    waveform = transmit(frame, rate, doppler)
    t = np.arange(waveform.size) / rate * (1 + doppler)
    assert residual(waveform, literal_waveform(frame, t)) < 1e-8
    assert np.abs(waveform).max() == 1


@needs_shared
def test_waveform_equals_an_independent_transmitters():
    frame = load_frame(SHARED / "reference" / "frame.toml")
    theirs, rate = soundfile.read(SHARED / "reference" / "tx.wav")
    ours = transmit(frame, rate)
    blocks = np.zeros(ours.size, bool)
    blocks[9600:-9600] = True
    assert residual(theirs, [ours * blocks, ours * ~blocks]) < 1.5 / 32768


def test_users_preamble_is_resampled_to_the_waveforms_rate():
    def burst(t):
        return np.sin(np.pi * t / 0.02) ** 2 * np.cos(2 * np.pi * (27_000 + 2e5 * t) * t)

    frame = short_frame(preamble=Preamble(burst(np.arange(1600) / 80_000), 80_000))
    waveform = transmit(frame, 125_000)
    assert frame.preamble_s == 0.02
    assert residual(waveform[:2500], [burst(np.arange(2500) / 125_000)]) < 1e-3


def test_seed_gives_the_same_symbols_for_ever():
    # The bytes of: printf 'tankbench symbols 1' | openssl dgst -shake256
    stream = bytes.fromhex("83570fd948f5278b049ea1be059c26cf")
    for order in (2, 4, 8, 16):
        frame = Frame(carriers=9, blocks=2, pilots=0, psk_order=order, seed=1)
        assert frame.sent.ravel().tolist() == [byte % order for byte in stream]


def test_pilots_follow_the_sweep_and_are_all_that_a_receiver_is_given():
    frame = Frame(carriers=5, blocks=3, pilots=6, symbols=np.arange(12).reshape(3, 4) % 4)
    assert frame.pilots_only().sent.tolist() == [[0, 1, 2, 3], [-1, -1, 2, 3], [-1, -1, -1, -1]]
    assert Frame(seed=3).pilots_only().seed is None


def test_bits_are_the_gray_code():
    bits = ["".join(map(str, row)) for row in to_bits(np.arange(8), 8)]
    assert bits == ["000", "001", "011", "010", "110", "111", "101", "100"]


def test_interpolation_of_a_tone_is_the_tone():
    positions = np.random.default_rng(0).uniform(50, 450, 500)
    values = interpolate(np.exp(2j * np.pi * 0.41 * np.arange(500)), positions)
    assert np.abs(values - np.exp(2j * np.pi * 0.41 * positions)).max() < 10 ** (-70 / 20)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"carriers": 10**9}, "carriers"),
        ({"carriers": 10.5}, "carriers"),
        ({"blocks": 10**5}, "limit"),
        ({"guard_s": 59}, "seconds"),
        ({"guard_s": float("nan")}, "guard_s"),
        ({"center_hz": 32}, "0 Hz"),
        ({"psk_order": 3}, "psk_order"),
        ({"postamble": "no"}, "postamble"),
        ({"pilots": 10**6}, "pilots"),
        ({"seed": None}, "pilots"),
        ({"seed": None, "symbols": np.zeros((4, 256))}, "4 rows"),
        ({"seed": None, "symbols": np.full((4, 255), 4)}, "0 to 3"),
    ],
)
def test_bad_frames_are_refused_by_field(changes, words):
    with pytest.raises(ConfigError, match=words):
        short_frame(**changes)


def test_too_slow_a_generator_is_refused():
    with pytest.raises(ConfigError, match="76000"):
        transmit(short_frame(), 48_000)


@needs_shared
@pytest.mark.parametrize(
    ("description", "sent"),
    [
        ("air-1/frame.toml", "air-1/sent.flac"),
        ("phones/lake/k10.toml", "phones/lake/sent-k10.wav"),
        ("phones/harbor/k10.toml", "phones/harbor/sent-k10.wav"),
    ],
)
def test_grid_frames_match_what_other_transmitters_sent(description, sent):
    frame = load_frame(SHARED / "field" / description)
    theirs, rate = soundfile.read(SHARED / "field" / sent)
    ours, size = transmit(frame, rate), round(frame.block_s * rate)
    assert ours.size == theirs.size
    blocks = np.rint(frame.block_starts_s * rate).astype(int)[:, None] + np.arange(size)
    bins, known = np.rint(frame.carrier_hz / frame.spacing_hz).astype(int), frame.cells.roles != 3
    first, second = (np.fft.rfft(each[blocks])[:, bins][known] for each in (ours, theirs))
    assert np.corrcoef(first, second)[0, 1].real > 0.9999
