"""A results folder written by version 0.1.0 (run.json version 1) still opens."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from support.report import Page

from tankbench import InputError, Limits, read_table, summarise, write_report
from tankbench.hil.results import check_limits

RELEASED = Path(__file__).with_name("released")


def test_its_rows_give_the_summary_that_it_stored():
    stored = read_table(RELEASED / "summary.csv")
    summary = summarise(read_table(RELEASED / "frames.csv"))
    pd.testing.assert_frame_equal(summary.iloc[:, : stored.shape[1]], stored, check_dtype=False)
    assert check_limits(stored, Limits(max_ber=0.01))["passed"].tolist() == [False] * 4 + [True] * 2


def test_it_gives_a_report_with_its_own_limits(tmp_path):
    outcome = write_report(RELEASED, tmp_path / "report.html")
    assert outcome.limits_failed
    assert "Below 10 dB" in Page(tmp_path / "report.html").text


def test_a_later_version_is_refused(tmp_path):
    shutil.copy(RELEASED / "frames.csv", tmp_path)
    (tmp_path / "run.json").write_text(json.dumps({"format_version": 3}))
    with pytest.raises(InputError, match="newer tankbench"):
        write_report(tmp_path)
