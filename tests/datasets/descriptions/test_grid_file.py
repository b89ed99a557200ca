import h5py
import numpy as np
import pandas as pd
import pytest
import soundfile
from scipy import io, sparse
from support import SHARED, needs_shared
from support.signals import assorted_frames, ldpc_matrix

from tankbench import ConfigError, Frame, load_frame, propagate
from tankbench.datasets.descriptions.frame_file import frame_from_table, named_files
from tankbench.datasets.descriptions.writer import write_description

FRAMES = assorted_frames()
LAYOUT = {"carriers": 9, "blocks": 3, "scheme": "coherent", "constellation": "16qam"}
FRAME = Frame(**LAYOUT, pilot_spacing=3, null_edges=(1, 0), seed=1)
ROLES, GRID = FRAME.cells.roles, FRAME.cells.values


def load(folder, **keys):
    return frame_from_table(LAYOUT | {"roles": ROLES, "grid": GRID} | keys, folder, "[frame]")


def save(path, array):
    if path.suffix == ".npy":
        np.save(path, array)
    elif path.suffix == ".mat":
        io.savemat(path, {"x": array, "fs": 48_000})
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["tx/x"] = array
    elif path.suffix == ".csv":
        pd.DataFrame(array).to_csv(path)
    else:
        np.savetxt(path, array)


@pytest.mark.parametrize("suffix", [".npy", ".mat", ".h5", ".csv", ".txt"])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("order", ["ascending", "fft"])
def test_a_grid_in_any_file_orientation_and_order(tmp_path, suffix, turn, order):
    shift = np.fft.ifftshift if order == "fft" else lambda array, axes: array
    save(tmp_path / f"g{suffix}", turn(shift(GRID, axes=1)))
    save(tmp_path / f"r{suffix}", turn(shift(ROLES[:1], axes=1)))
    assert load(tmp_path, grid=f"g{suffix}", roles=f"r{suffix}", carrier_order=order) == FRAME


def test_a_slip_in_the_first_row_does_not_make_it_a_heading(tmp_path):
    (tmp_path / "r.csv").write_text("0,1,1,1,l,1,1,1,1\n0,1,2,2,1,2,2,1,2\n")
    with pytest.raises(ConfigError, match="line 1, column 5"):
        load(tmp_path, roles="r.csv")


def test_one_file_with_several_arrays(tmp_path):
    io.savemat(tmp_path / "a.mat", {"Roles": ROLES, "X": GRID, "Y": GRID.conj()})
    with pytest.raises(ConfigError, match="grid_variable"):
        load(tmp_path, roles="a.mat", grid="a.mat")
    assert load(tmp_path, roles="a.mat", grid="a.mat", grid_variable="X") == FRAME


def test_a_square_grid_with_a_carrier_in_each_row(tmp_path):
    square = Frame(**LAYOUT | {"blocks": 9}, training_blocks=1, seed=1)
    arrays = {"roles": square.cells.roles.T, "grid": square.cells.values.T}
    assert load(tmp_path, blocks=9, grid_rows="carriers", **arrays) == square


@pytest.mark.parametrize(
    "points", [["1", "1j", "-1+0i", "-1j"], [[1, 0], [0, 1], [-1, 0], [0, -1]], "points.csv"]
)
@pytest.mark.parametrize(
    "labels", [[0, 1, 3, 2], ["00", "01", "11", "10"], [[0, 0], [0, 1], [1, 1], [1, 0]]]
)
def test_own_points_and_labels(tmp_path, points, labels):
    (tmp_path / "points.csv").write_text("re,im\n1,0\n0,1\n-1,0\n0,-1\n")
    table = {"constellation": points, "labels": labels, "seed": 1}
    alphabet = frame_from_table(table, tmp_path, "").alphabet
    assert alphabet.points.tolist() == [1, 1j, -1, -1j] and alphabet.words.tolist() == [0, 1, 3, 2]


def test_words_in_any_spelling(tmp_path):
    frame = load(tmp_path, constellation="QAM-16", scheme=" Coherent", postamble="HFM down")
    assert frame.postamble and frame.postamble_waveform == "hfm-down"


def test_complex_preambles(tmp_path):
    samples = (np.exp(1j * np.arange(64) ** 2 / 30) / 2).astype(np.complex64)
    np.save(tmp_path / "p.npy", samples)
    soundfile.write(tmp_path / "p.wav", samples.view("f4").reshape(-1, 2), 12_000, "FLOAT")
    frame = load(tmp_path, preamble="p.npy", preamble_rate_hz=12_000)
    np.testing.assert_array_equal(frame.preamble.samples, samples)
    assert frame == load(tmp_path, preamble="p.wav", preamble_center_hz=32_000)
    with pytest.raises(ConfigError, match="preamble_center_hz if they are I and Q"):
        load(tmp_path, preamble="p.wav")


@pytest.mark.parametrize("name", ["h.alist", "dense.mat", "sparse.mat", "v73.mat"])
def test_parity_matrices(tmp_path, name):
    matrix = ldpc_matrix(36)
    ones = [" ".join(map(str, np.flatnonzero(line) + 1)) for line in [*matrix.T, *matrix]]
    weights = [" ".join(map(str, matrix.sum(axis))) for axis in (0, 1)]
    (tmp_path / "h.alist").write_text("\n".join(["72 36", "3 9", *weights, *ones]))
    columns = sparse.csc_matrix(matrix.astype(bool))
    io.savemat(tmp_path / "dense.mat", {"H": matrix})
    io.savemat(tmp_path / "sparse.mat", {"H": columns, "n": 72})
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:
        file.create_group("H").attrs["MATLAB_sparse"] = np.uint64(36)
        file["H"].update(data=np.ones(columns.nnz), ir=columns.indices, jc=columns.indptr)
    with (tmp_path / "v73.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    table = LAYOUT | {"training_blocks": 1, "code": {"type": "LDPC", "parity_matrix": name}}
    frame = frame_from_table(table, tmp_path, "", default_seed=1)
    np.testing.assert_array_equal(frame.code.parity_matrix.toarray(), matrix)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ConfigError, match=name):
        frame_from_table(table, tmp_path, "", default_seed=1)


def test_a_default_seed_fills_only_a_frame_with_no_data(tmp_path):
    def seeded(grid):
        return frame_from_table(LAYOUT | {"roles": ROLES, "grid": grid}, tmp_path, "", 7)

    assert seeded(GRID) == FRAME
    assert seeded(FRAME.pilots_only().grid) == FRAME.with_random_data(7) != FRAME


@pytest.mark.parametrize("name", FRAMES)
def test_a_written_description_loads_as_the_same_frame(tmp_path, name):
    seeded = FRAMES[name]
    for frame in (seeded, seeded.with_random_data(1), seeded.pilots_only()):
        path, *beside = write_description(frame, tmp_path / "a.toml", ["two\nlines"])
        assert load_frame(path) == frame and load_frame(path).name == (frame.name or "a")
        assert sorted(named_files(path)) == sorted(beside)
    assert propagate(seeded, sample_rate_hz=96_000).truth["snr_db"] == 30


def test_writing_leaves_other_files_alone(tmp_path):
    (tmp_path / "a-grid.npy").write_text("mine")
    write_description(FRAME.pilots_only(), tmp_path / "a.toml")
    assert (tmp_path / "a-grid.npy").read_text() == "mine"
    assert load_frame(tmp_path / "a.toml") == FRAME.pilots_only()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"grid": [[1, 2], [3, 4]]}, "2 x 2 values; this frame needs 3 rows"),
        ({"grid": 5}, "file's name in quotes"),
        ({"grid": "absent.npy"}, "absent.npy: no such file"),
        ({"roles": ["null", "pilot"]}, "list of numbers"),
        ({"constellation": "16qan"}, "Did you mean '16qam'"),
        ({"carrier_order": "bins"}, "'ascending', 'fft'"),
        ({"symbols": "a.csv"}, "give grid or seed"),
        ({"postamble": "true"}, "unquoted"),
        ({"code": {"type": "ldpc", "gap_s": 1}}, "move it above"),
    ],
)
def test_mistakes_name_the_remedy(tmp_path, keys, message):
    with pytest.raises(ConfigError, match=message):
        load(tmp_path, **keys)


@needs_shared
def test_the_field_descriptions_hold_the_bits_that_their_notes_count():
    bits = {"modem-tank": 12_928, "modem-ocean": 22_912, "modem-10m": 5728, "air-1": 269_568}
    for folder, count in bits.items():
        frame = load_frame(SHARED / "field" / folder / "frame.toml")
        assert frame.data_bits == count and frame.sent[frame.data_mask].min() == 0
