"""``tankbench fit``, from files to files."""

from dataclasses import replace

import numpy as np
import pytest
from support import SHARED, needs_shared
from support.signals import write_wav

from tankbench import Frame, load_frame, process, propagate
from tankbench.datasets.descriptions.writer import write_description
from tankbench.hil.cli.main import main
from tankbench.hil.fit.run import fit_frame

RATE = 24_000
FRAME = Frame(8000, 4000, 256, 4, pilots=60, seed=2)
QAM = Frame(8000, 4000, 256, 4, scheme="coherent", constellation="16qam", pilot_spacing=4, seed=2)


def recording(folder, frame):
    samples = propagate(frame, {"snr_db": 25, "doppler": 5e-4}, RATE).samples
    return write_wav(folder / "rx.wav", samples, RATE)


def fit(*args):
    return main(["fit", *map(str, args)])


@pytest.mark.parametrize(
    ("sent", "slips"),
    [
        (FRAME, {"gap_s": 0.031, "guard": "zp", "symbols": -FRAME.sent % 4, "seed": None}),
        (FRAME, {"preamble": "lfm-down", "guard_s": 0.017}),
        (FRAME, {"carriers": 512, "blocks": 2}),
        (FRAME, {"blocks": 3}),
        (FRAME, {"preamble_s": 0.06}),
        (replace(FRAME, postamble=False), {"postamble": True}),
        (QAM, {"center_hz": 8031.25, "gap_s": 0.0295}),
    ],
)
def test_a_near_guess_is_mended(tmp_path, sent, slips):
    found = fit_frame(recording(tmp_path, sent), replace(sent, **slips))
    assert found.works
    assert found.frame == sent
    assert {one.key for one in found.findings} == slips.keys() - {"seed"}


def test_a_guess_of_few_keys_is_completed(tmp_path, capsys):
    guess = tmp_path / "guess.toml"
    guess.write_text("[frame]\ncenter_hz = 8000\nbandwidth_hz = 4000\nseed = 2\npilots = 60\n")
    assert fit(recording(tmp_path, FRAME), "--frame", guess, "--out", tmp_path / "new.toml") == 0
    assert load_frame(tmp_path / "new.toml") == FRAME
    assert "carriers: 256" in capsys.readouterr().out


def test_inputs_are_never_overwritten(tmp_path, capsys):
    guess, rx = tmp_path / "new-guess.toml", recording(tmp_path, FRAME)
    (_, side) = write_description(replace(FRAME, symbols=-FRAME.sent % 4, seed=None), guess)
    before = {path: path.read_bytes() for path in (guess, side, rx)}
    assert fit(rx, "--frame", guess, "--out", guess, "--overwrite") == 2
    assert "is an input" in capsys.readouterr().err
    # This name would give its symbols the name of the guess's own.
    guess = guess.rename(tmp_path / "old.toml")
    out = tmp_path / "new-guess.toml"
    assert fit(rx, "--frame", guess, "--out", out) == 0
    assert load_frame(out) == FRAME
    assert [path.read_bytes() for path in (guess, side, rx)] == list(before.values())
    assert fit(rx, "--frame", guess, "--out", out) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_what_cannot_be_mended_is_said(tmp_path, capsys):
    guess, out = tmp_path / "guess.toml", tmp_path / "new.toml"
    write_description(replace(FRAME, seed=3), guess)
    assert fit(recording(tmp_path, FRAME), "--frame", guess, "--out", out) == 1
    assert "Not mended" in capsys.readouterr().out
    assert "Not mended" in out.read_text("utf-8")


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("carriers = 'many'", 2, "carriers is"),
        ("gaps = 1", 2, "gap_s"),
        ("preamble = 'none'", 2, "lacks center_hz"),
        ("center_hz = 8000\nbandwidth_hz = 4000", 1, "no linear chirp"),
    ],
)
def test_bad_input_gets_a_remedy_and_no_file(tmp_path, capsys, line, status, words):
    noise = write_wav(tmp_path / "noise.wav", np.random.default_rng(0).normal(size=4000), RATE)
    (tmp_path / "guess.toml").write_text(f"[frame]\n{line}\n")
    assert fit(noise, "--frame", tmp_path / "guess.toml", "--out", tmp_path / "new.toml") == status
    assert words in capsys.readouterr().err
    assert not (tmp_path / "new.toml").exists()


@needs_shared
@pytest.mark.parametrize("name", ["gap-more", "shifted", "centre", "gray", "zp"])
def test_the_shared_slips_are_mended(name):
    folder = SHARED / "wrong-description"
    found = fit_frame(folder / "rx.wav", folder / f"{name}.toml")
    assert found.frame == load_frame(folder / "k512.toml")


@needs_shared
def test_other_labs_waveforms_give_their_descriptions(tmp_path):
    air = SHARED / "field" / "air-1"
    found, truth = fit_frame(air / "sent.flac").frame, load_frame(air / "frame.toml")
    assert found.layout() == pytest.approx(truth.layout())
    assert np.allclose(found.cells.values, truth.cells.values, atol=1e-6)
    site = SHARED / "field" / "phones" / "harbor"
    fit_frame(site / "sent-k10.wav", out=tmp_path / "k10.toml")
    rows = process(site / "rx" / "run-047.flac", tmp_path / "k10.toml", workers=1)
    last = rows[(rows.frame == 3) & (rows.method == "auto")].iloc[0]
    assert (last.status, last.bits) == ("ok", 50)
    assert last.bit_errors <= 3
