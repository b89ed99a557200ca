"""A spreadsheet's failed formula is never passed over as a heading, a label, a note or a remark."""

import datetime as dt

import numpy as np
import pytest
import soundfile

from tankbench.datasets.descriptions.array_file import read_array
from tankbench.datasets.descriptions.frame_file import load_frame
from tankbench.datasets.formats import ReadOptions, open_recording
from tankbench.datasets.parsing.logs import read_log
from tankbench.processing.errors import ConfigError, InputError

ERRORS = ["#DIV/0!", "#NAME?", "#SPILL!", "#WERT!", "#¡VALOR!", "#ЗНАЧ!", "#NV", "Err:502"]
OPTIONS = ReadOptions(sample_rate_hz=1000)


def saved(folder, text, name="a.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def test_a_bits_file_that_begins_with_an_error_is_refused(tmp_path):
    soundfile.write(tmp_path / "sent.wav", 0.5 * np.sin(np.arange(4800) * np.pi / 2), 48_000)
    keys = 'scheme = "waveform"\nwaveform = "sent.wav"\ncenter_hz = 12000\nbandwidth_hz = 2400'
    description = saved(tmp_path, f'[frame]\n{keys}\nbits = "a.csv"\n', "f.toml")
    saved(tmp_path, "#DIV/0!\n" + "0\n1\n" * 20)
    with pytest.raises(ConfigError, match=r"a\.csv line 1, column 1: '#DIV/0!' .*correct"):
        load_frame(description)


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("{}\n0\n1\n1\n", "line 1, column 1"),
        ('bit\n"{}"\n0\n1\n1\n', "line 2, column 1"),
        ("0\n1\n{}\n1\n", "line 3, column 1"),
        ("{},0,1,1\n", "line 1, column 1"),
        ("0;1;1;{}\n", "line 1, column 4"),
        ("1 {}\n0 1\n1 1\n", "line 1, column 2"),
    ],
)
def test_an_error_anywhere_in_an_array_is_refused(tmp_path, error, text, place):
    with pytest.raises(ConfigError, match=rf"a\.csv {place}"):
        read_array("bits", saved(tmp_path, text.format(error)))


def test_remarks_and_unknown_values_are_no_errors(tmp_path):
    text = "# Sent!\n#NOTE! one bit a line\n#I/Q\n#####\nbit\n#N/A\n0\n1\n"
    np.testing.assert_array_equal(read_array("bits", saved(tmp_path, text)), [[np.nan], [0], [1]])


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("line", [2, 5, 300])
@pytest.mark.parametrize("rest", ["", ",7"])
def test_a_row_of_samples_that_begins_with_an_error_is_refused(tmp_path, error, line, rest):
    cells = ["a", *["5", "-2"] * 200]
    cells[line - 1] = error
    with pytest.raises(InputError, match=rf"a\.csv line {line}: .*correct it"):
        open_recording(saved(tmp_path, "".join(f"{cell}{rest}\n" for cell in cells)), OPTIONS)


def test_an_error_later_in_the_first_row_of_samples_is_noted(tmp_path):
    with open_recording(saved(tmp_path, "5,#REF!\n" + "5,1\n-2,0\n" * 200), OPTIONS) as recording:
        assert recording.notes == ("Line 1, '5,#REF!', is taken for a heading.",)


@pytest.mark.parametrize("error", ERRORS)
def test_in_a_log_an_error_is_one_missing_reading(tmp_path, error):
    rows = [f"{depth},2030-01-31T22:0{n}:00Z,7\n" for n, depth in enumerate([error, 2, 3])]
    log = read_log(saved(tmp_path, "depth,time,wind\n" + "".join(rows)), dt.UTC, None)
    np.testing.assert_array_equal(log, [[np.nan, 7], [2, 7], [3, 7]])
