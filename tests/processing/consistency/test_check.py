"""The check blames each slip on its key, and never blames hard water."""

from dataclasses import replace

import numpy as np
import pytest
from support import SHARED, needs_shared
from support.signals import FOUR_PATHS, literal_waveform, noise_rms, through

from tankbench import Frame, Settings, load_frame, open_recording, process, propagate
from tankbench.processing.consistency import check_description, preamble_hint
from tankbench.processing.consistency.quick import looks_right
from tankbench.processing.consistency.view import BlockView
from tankbench.processing.dsp.source import ArraySource
from tankbench.processing.receiver import scored_frames
from tankbench.processing.stages import synchronise

RATE = 24_000
BAND = {"center_hz": 8000, "bandwidth_hz": 4000, "carriers": 256, "blocks": 4, "preamble_s": 0.05}
PLAIN = Frame(**BAND, pilots=60, seed=2)
QAM = Frame(**BAND, scheme="coherent", constellation="16qam", pilot_spacing=4, seed=2)
IN_TIME = Frame(**BAND, scheme="time-differential", training_blocks=1, seed=2)


@pytest.fixture(scope="module")
def heard():
    """PLAIN from a literal sum of cosines, closing at 1e-3, through four paths at 22 dB."""
    chirps, blocks = literal_waveform(PLAIN, np.arange(int(0.7 * RATE)) / RATE * 1.001 - 0.1)
    signal = through(16 * chirps + blocks, FOUR_PATHS, RATE)
    noise = np.random.default_rng(0).standard_normal(signal.size)
    return signal + noise * noise_rms(PLAIN, signal[RATE // 10 :], 22, RATE)


def sent(frame, **channel):
    return propagate(frame, {"snr_db": 22} | channel, RATE, seed=3).samples[:, 0]


def check(samples, frame, settings=None):
    found = [one for one in synchronise(samples, RATE, frame, settings) if one.reception]
    return check_description(found[0].reception, frame, settings)


def with_symbols(change):
    return replace(PLAIN, symbols=change(PLAIN.sent) % 4, seed=None)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(
    ("key", "wrong"),
    [
        ("gap_s", 0.0301),
        ("gap_s", 0.029),
        ("guard_s", 0.0163),
        ("guard_s", 0.015),
        ("center_hz", 8000 + 15.625),
        ("center_hz", 7960),
        ("bandwidth_hz", 4030),
        ("guard", "zp"),
    ],
)
def test_a_wrong_key_is_named_with_its_right_value(heard, key, wrong, known):
    described = PLAIN if known else replace(PLAIN, seed=None, pilots=0)
    # By default, a centre that is a few carriers off is removed as an offset.
    settings = Settings(max_offset_hz=0) if key == "center_hz" else None
    mismatch = check(heard, replace(described, **{key: wrong}), settings)
    assert (mismatch.key, mismatch.value) == (key, getattr(PLAIN, key))
    assert f"{key} is probably" in mismatch.note


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda q: -q, "opposite sign"),
        (lambda q: q ^ q >> 1, "Gray labels"),
        (lambda q: np.roll(q, 1), "one place late"),
        (lambda q: np.roll(q, -3, axis=1), "3 places early"),
        (lambda q: np.roll(q, 1, axis=0), "one block late"),
        (lambda q: q + 1, "turned by 90 degrees"),
        (lambda q: -q[:, ::-1], "highest carrier down"),
        (lambda q: q.T.reshape(q.shape), "by columns"),
    ],
)
def test_rearranged_symbols_are_put_back(heard, change, words):
    described = with_symbols(change)
    mismatch = check(heard, described)
    assert words in mismatch.note
    assert replace(described, **mismatch.changes) == PLAIN


def test_other_symbols_and_sizes_are_flagged(heard):
    assert check(heard, replace(PLAIN, seed=3)).key == "seed"
    unknown = replace(PLAIN, seed=None, pilots=0)
    assert check(heard, replace(unknown, psk_order=8)).value == 4
    assert check(heard, replace(unknown, carriers=512, blocks=2, postamble=False)).value == 256
    assert check(heard, replace(PLAIN, preamble_s=0.052)).value == 0.05
    shorter = sent(replace(PLAIN, blocks=3, postamble=False))
    assert check(np.pad(shorter, (0, RATE)), replace(PLAIN, postamble=False)).value == 3


@pytest.mark.parametrize("frame", [QAM, IN_TIME, replace(QAM, guard="zp", postamble=False)])
def test_grid_frames_are_checked_too(frame):
    samples = sent(frame)
    assert check(samples, frame) is None
    assert check(samples, replace(frame, guard_s=0.0162)).value == 0.016
    assert check(samples, replace(frame.pilots_only(), gap_s=0.036)).value == 0.03
    conjugated = replace(frame, grid=frame.cells.values.conj(), seed=None)
    assert replace(conjugated, **check(samples, conjugated).changes) == frame


@pytest.mark.parametrize(
    "frame",
    [
        IN_TIME,
        replace(IN_TIME, scheme="coherent", constellation="8psk"),
        replace(IN_TIME, pilot_seed=5),
    ],
)
def test_blocks_that_turn_by_whole_steps_are_flagged(frame):
    grid = frame.cells.values * 1j ** np.arange(4)[:, None]
    turned = replace(frame, grid=grid, seed=None, pilot_seed=None)
    mismatch = check(sent(turned), frame)
    assert "turned by 90 degrees" in mismatch.note
    assert replace(frame, **mismatch.changes) == turned


HARD_WATER = [
    {"snr_db": 0},
    {"acceleration_m_s2": 2, "doppler": -2e-3},
    {"wave_amplitude_m": 0.8, "wave_period_s": 3},
    {"delays_s": [0, 0.003, 0.007], "gains": [1, 0.9, 0.8], "path_dopplers": [0, 6e-4, -4e-4]},
    {"delays_s": [0, 0.02, 0.035], "gains": [0.8, 1, 0.9]},
    {"model": "tank", "wall_loss_db": 1},
    {"clip_level": 0.05},
]


@pytest.mark.parametrize("water", HARD_WATER)
def test_hard_water_is_not_blamed(water):
    for frame in (PLAIN, QAM, IN_TIME):
        samples = sent(frame, **water)
        assert check(samples, frame) is None
        assert check(samples, frame.pilots_only(), Settings(doppler="off")) is None


@pytest.mark.parametrize("at_s", [0.185, 0.22, 0.33, 0.49])
@pytest.mark.parametrize("postamble", [True, False])
def test_dropped_samples_are_not_blamed(at_s, postamble):
    frame, first = replace(PLAIN, postamble=postamble), round(at_s * RATE)
    assert check(np.delete(sent(frame), np.s_[first : first + 128]), frame) is None


@pytest.mark.parametrize("gap_s", [0.0305, 0.031, 0.032])
def test_a_long_gap_does_not_pass_for_dropped_samples(gap_s):
    mismatch = check(sent(PLAIN, snr_db=25, doppler=5e-4), replace(PLAIN, gap_s=gap_s))
    assert (mismatch.key, mismatch.value) == ("gap_s", 0.03)


def test_a_healthy_frame_needs_no_search(heard):
    for frame in (PLAIN, PLAIN.pilots_only(), replace(PLAIN, seed=None, pilots=0)):
        (found,) = synchronise(heard, RATE, frame, Settings(doppler="off"))
        assert looks_right(BlockView(found.reception, frame))


def test_a_chirp_that_runs_the_other_way_gets_a_hint(heard):
    hint = preamble_hint(ArraySource(heard, RATE), replace(PLAIN, preamble="lfm-down"))
    assert (hint.key, hint.value) == ("preamble", "lfm")
    noise = np.random.default_rng(1).standard_normal(8 * RATE)
    assert preamble_hint(ArraySource(noise, RATE), PLAIN) is None


def results(description, recording):
    frame = load_frame(description)
    with open_recording(recording) as source:
        found = [one.found.reception for one in scored_frames(source, [frame], Settings())]
        found = [one for one in found if one]
    assert found
    return [check_description(reception, frame) for reception in found]


@needs_shared
@pytest.mark.parametrize(
    ("name", "key"),
    {
        "gap": "gap_s",
        "gap-more": "gap_s",
        "no-postamble-gap": "gap_s",
        "zp": "guard",
        "unknown-payload-guard": "guard_s",
        **dict.fromkeys(("shifted", "gray", "conjugate"), "symbols"),
    }.items(),
)
def test_the_shared_slips_are_flagged(name, key):
    folder = SHARED / "wrong-description"
    recording = folder / ("rx-no-postamble.wav" if name.startswith("no-") else "rx.wav")
    assert [one.key for one in results(folder / f"{name}.toml", recording)] == [key] * 3


@needs_shared
def test_a_centre_one_carrier_off_is_removed_as_an_offset_and_named_in_the_note():
    folder = SHARED / "wrong-description"
    table = process(folder / "rx.wav", folder / "centre.toml", settings=Settings("single"))
    right, wrong = (load_frame(folder / name).center_hz for name in ("k512.toml", "centre.toml"))
    assert (table.status.tolist(), table.bit_errors.tolist()) == (["ok"] * 3, [0] * 3)
    np.testing.assert_allclose(table.offset_hz, right - wrong, rtol=0.01)
    assert table.note.str.contains("center_hz is probably").all()


@needs_shared
@pytest.mark.slow
def test_real_recordings_are_not_blamed():
    folders = [*SHARED.glob("lake/*"), *SHARED.glob("field/modem-*"), SHARED / "field" / "air-1"]
    for folder in folders:
        assert not any(results(folder / "frame.toml", max(folder.glob("rx.*")))), folder.name
