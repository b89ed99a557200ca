"""Frame descriptions and symbol files, as people save them."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io
import soundfile
from support import SHARED, needs_shared
from support.formats import LAYOUT, description, write_mat73

from tankbench.datasets.descriptions.data_file import load_bits
from tankbench.datasets.descriptions.frame_file import frame_from_table, load_frame
from tankbench.processing.errors import ConfigError
from tankbench.processing.waveform.frame import Frame

Q = np.random.default_rng(0).integers(4, size=(4, 63))
POINTS = np.exp(2j * np.pi * Q / 4)
FRAME = Frame(**LAYOUT, symbols=Q)
SWEPT = np.r_[Q[0], Q[1, :-8:-1]]


def table(rows, separator=",", cell=str):
    return "".join(separator.join(map(cell, row)) + "\n" for row in np.asarray(rows).tolist())


def saved(rows):
    text = io.StringIO()
    np.savetxt(text, rows)
    return text.getvalue()


def load(folder, content=None, name="s.csv", **keys):
    if content is not None:
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    (folder / "f.toml").write_text(description(**{"symbols": name} | keys), encoding="utf-8")
    return load_frame(folder / "f.toml")


TEXTS = {
    "plain": table(Q),
    "mark": table(Q).encode("utf-8-sig"),
    "utf-16": table(Q, "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": table(Q).encode("utf-16-be"),
    "old mac": table(Q).replace("\n", "\r"),
    "semicolons": "sep=;\n" + table(Q * 1.0, ";").replace(".", ","),
    "title": ("Émis, été 2019\n\n" + table([[f"k{k}" for k in range(63)]]) + table(Q)).encode(
        "cp1252"
    ),
    "blank lines": "\n" + table(Q).replace("\n", "\n\n") + "," * 62,
    "trailing commas": table(Q).replace("\n", ",\n"),
    "quoted": table(Q, ", ", lambda q: f'"{q}"'),
    "labels": "".join(f"block {i}," + table([row]) for i, row in enumerate(Q)),
    "pandas": pd.DataFrame(Q).to_csv(),
    "pandas header": pd.DataFrame(Q).to_csv(index=False),
    "pandas series": pd.Series(Q.ravel()).to_csv(),
    "savetxt": "# sent\n" + saved(Q),
    "transposed": table(Q.T),
    "one row": "sent symbols\n" + table([Q.ravel()]),
    "one column": "q\n" + table(Q.reshape(-1, 1)),
    "python complex": table(POINTS),
    "savetxt complex": saved(POINTS),
    "matlab complex": table(POINTS, ",", lambda z: f"{z.real:.5g}{z.imag:+.5g}i"),
    "matlab display": table(Q, "   ", ["1 + 0i", "0 + 1i", "-1 + 0i", "0 - 1i"].__getitem__),
    "excel complex": table(Q, ";", ["1", "i", "-1", "-i"].__getitem__),
}


@pytest.mark.parametrize("name", TEXTS)
def test_symbols_as_text(tmp_path, name):
    assert load(tmp_path, TEXTS[name]) == FRAME


@pytest.mark.parametrize("values", [Q, Q.T * 1.0, Q.ravel(), POINTS, 0.7 * POINTS.T])
def test_symbols_as_arrays(tmp_path, values):
    np.save(tmp_path / "s.npy", values)
    scipy.io.savemat(
        tmp_path / "s.mat", {"b": values, "K": 64, "x": np.ones(9)}, do_compression=True
    )
    write_mat73(tmp_path / "s73.mat", b=values, K=64)
    for name in ("s.npy", "s.mat", "s73.mat"):
        assert load(tmp_path, name=name) == FRAME


def test_a_square_table_is_read_as_its_owner_sees_it(tmp_path):
    square = Q[:, :4]
    scipy.io.savemat(tmp_path / "s.mat", {"q": square})
    write_mat73(tmp_path / "s73.mat", q=square)
    np.save(tmp_path / "s.npy", np.asfortranarray(square))
    for name in ("s.mat", "s73.mat", "s.npy"):
        np.testing.assert_array_equal(load(tmp_path, name=name, carriers=5, pilots=0).sent, square)


def test_two_fitting_variables_need_a_name(tmp_path):
    scipy.io.savemat(tmp_path / "s.mat", {"sent": Q, "decided": Q[::-1]})
    with pytest.raises(ConfigError, match=r"sent \(4 x 63\), decided.*symbols_variable"):
        load(tmp_path, name="s.mat")
    assert load(tmp_path, name="s.mat", symbols_variable="sent") == FRAME


def test_plus_and_minus_one_are_the_points_of_2_psk(tmp_path):
    np.testing.assert_array_equal(load(tmp_path, table(1 - 2 * (Q % 2)), psk_order=2).sent, Q % 2)


def test_the_pilots_alone(tmp_path):
    known = FRAME.pilots_only()
    assert load(tmp_path, table([SWEPT])) == known
    assert load(tmp_path, symbols=SWEPT.tolist()) == known
    assert load(tmp_path, table(known.sent)) == known
    assert load(tmp_path, table(known.sent).replace("-1", "")) == known
    assert load(tmp_path, table(np.where(known.pilot_mask, POINTS, 0))) == known


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_bits_as_a_run_of_digits(tmp_path, encoding):
    (tmp_path / "bits.txt").write_bytes("0110100111\r\n0101\r\n".encode(encoding))
    assert "".join(map(str, load_bits(tmp_path / "bits.txt", None))) == "01101001110101"


def test_a_campaign_with_no_seed_describes_the_frame_that_it_sends(tmp_path):
    (path := tmp_path / "campaign.toml").write_text("[frame]\nblocks = 4\n[channel]\nsnr_db = 20\n")
    assert load_frame(path).digest == Frame(blocks=4, seed=1).digest
    path.write_text("[frame]\npilots = 0\n[channel]\nsnr_db = 20\n")
    assert (load_frame(path).sent == -1).all()


def test_an_unknown_payload(tmp_path):
    frame = load(tmp_path, symbols=None, pilots=None, postamble=False)
    assert (frame.sent == -1).all() and (frame.pilots, frame.postamble) == (0, False)
    with pytest.raises(ConfigError, match="pilots = 0"):
        load(tmp_path, symbols=None)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table(Q + 1), "subtract 1"),
        (table(Q + 0.5), "block 1 at position 1; give whole numbers from 0 to 3"),
        (table(Q[:3]), "has 3 x 63 values; this frame needs 4 rows"),
        (table(np.c_[Q[:, 0], Q]), "leave out carrier 0"),
        (table(Q)[:-9], "line 4: has 59 values"),
        (table(Q)[:-2] + "x", "line 4, column 63: 'x'"),
        ("#DIV/0!" + table(Q)[1:], "line 1, column 1: '#DIV/0!'"),
        (table([SWEPT[:-1]]), "70 pilots"),
        (table(POINTS * np.exp(0.25j * np.pi)), "rotated"),
        (table(1 - 2 * (Q % 2)), "2-PSK"),
        ("", "no row of numbers"),
        (b"PK\x03\x04\0\0binary", "not a text file"),
        (None, "no such file"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_wrong_symbols_are_refused_with_the_remedy(tmp_path, content, message):
    with pytest.raises(ConfigError, match=rf"f\.toml.*s\.csv.*{message}"):
        load(tmp_path, content)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("name", ['"tx\\sent.csv"', '".\\tx\\Sent.CSV"', "'tx\\sent.csv'"])
def test_a_description_from_windows(tmp_path, encoding, name):
    (tmp_path / "tx").mkdir()
    (tmp_path / "tx/sent.csv").write_text(table(Q), encoding="utf-8")
    space = " " if encoding == "cp1252" else "\u00a0"
    text = f"# Essai d'été, \"lac\n{description(guard='CP')}symbols{space}= {name}\n"
    (tmp_path / "f.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_frame(tmp_path / "f.toml") == FRAME


def test_a_backslash_that_toml_reads_as_a_tab_is_a_separator(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a/tx.csv").write_text(table(Q), encoding="utf-8")
    (tmp_path / "f.toml").write_text(description() + 'symbols = "a\\tx.csv"', encoding="utf-8")
    assert load_frame(tmp_path / "f.toml") == FRAME


@pytest.mark.parametrize("key", [key for key in LAYOUT if key != "preamble"])
def test_no_key_that_fixes_the_signal_is_assumed(tmp_path, key):
    with pytest.raises(ConfigError, match=f"lacks {key}"):
        load(tmp_path, table(Q), **{key: None})


def test_a_frame_that_is_to_be_sent_has_defaults(tmp_path):
    (tmp_path / "c.toml").write_text("[frame]\nseed = 1\n[channel]\n", encoding="utf-8")
    assert (
        load_frame(tmp_path / "c.toml") == frame_from_table({"seed": 1}, ".", "") == Frame(seed=1)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (description(seed=1, carrier=3), "unknown key 'carrier'. Did you mean 'carriers'"),
        (description(symbols="absent.csv", carriers=10**9), "carriers is 1000000000"),
        (description(symbols="absent.csv", blocks=10**6), "the limit is"),
        (description(seed=1, guard_s=1e300), "guard_s"),
        (description(seed=1, symbols="s.csv"), "keep one"),
        (description(symbols=7), "symbols is 7"),
        (description(seed=1, preamble="chirp"), "no file"),
        (description(seed=1, preamble=True), "preamble is True"),
        (description(seed=1).replace("0.004", "0,004"), "line 7.*\n.*no commas"),
        (description(seed=1).replace('"cp"', "“cp”"), "straight quotes"),
        (description(seed=1).replace("true", "True"), "lower case"),
        (description(seed=1)[8:], r"no \[frame\] table"),
        ("seed = 1\n" + description(), "seed stands outside"),
        (description().encode() + b'symbols = "\xe9.csv"', "line 14.*UTF-8"),
    ],
    ids=lambda value: str(value)[-12:],
)
def test_a_wrong_description_is_refused_with_the_remedy(tmp_path, text, message):
    (tmp_path / "f.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    with pytest.raises(ConfigError, match=rf"(?s)f\.toml.*{message}"):
        load_frame(tmp_path / "f.toml")


def test_a_preamble_file(tmp_path):
    wave = np.cos(np.arange(441.0) ** 1.1).astype(np.float32)
    soundfile.write(tmp_path / "p.wav", np.c_[wave, 0 * wave, wave], 44_100, "FLOAT")
    np.save(tmp_path / "p.npy", wave)
    keys = {"symbols": None, "seed": 1, "preamble_s": None}
    frame = load(tmp_path, preamble="p.wav", **keys)
    np.testing.assert_array_equal(frame.preamble.samples, wave)
    assert frame.preamble_s == 0.01
    assert load(tmp_path, preamble="p.npy", preamble_rate_hz=44_100, **keys) == frame
    soundfile.write(tmp_path / "two.wav", np.c_[wave, -wave], 44_100)
    soundfile.write(tmp_path / "long.wav", wave, 10)
    (tmp_path / "cut.wav").write_bytes((tmp_path / "p.wav").read_bytes()[:2000])
    for name, message in [
        ("p.npy", "preamble_rate_hz"),
        ("two.wav", "different channels"),
        ("long.wav", "limits"),
        ("cut.wav", "truncated"),
    ]:
        with pytest.raises(ConfigError, match=message):
            load(tmp_path, preamble=name, **keys)


def test_loading_a_frame_and_a_wav_imports_nothing_heavy(tmp_path):
    soundfile.write(tmp_path / "p.wav", np.cos(np.arange(99)), 48_000)
    load(tmp_path, table(Q), preamble="p.wav")
    code = (
        "import sys, tankbench.datasets.archive, tankbench.datasets.descriptions.frame_file as f;"
        "f.load_frame('f.toml'); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert "numpy" in loaded
    assert not {"pandas", "pydantic", "scipy", "h5py", "sigmf", "soundfile"} & set(loaded)


@needs_shared
def test_the_sample_descriptions():
    paths = [path.with_name("frame.toml") for path in SHARED.rglob("symbols.csv")]
    paths = [path for path in paths if path.exists()]
    assert len(paths) >= 13
    for path in paths:
        expected = np.loadtxt(path.with_name("symbols.csv"), delimiter=",")
        np.testing.assert_array_equal(load_frame(path).sent, expected)
