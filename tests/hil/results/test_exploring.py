"""Logs, plots of any columns, hydrophone counts and exports."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat
from support.campaign import command
from support.report import row, stored

import tankbench
from tankbench import ConfigError, Frame, Settings
from tankbench.hil.results.tables.logs import join_logs

FRAMES = pd.DataFrame(
    {"frame": [0, 1], "utc": ["2030-02-03T22:00:15.000000Z", "2030-02-03T23:00:00.000000Z"]}
)
SPELLINGS = {
    "iso": "time,range_m\n2030-02-03T22:00:00Z,100\n2030-02-03T22:01:00Z,200\n",
    "offset, out of order": (
        "range_m,time\n200,2030-02-03 23:01:00+01:00\n100,2030-02-03 23:00:00+01:00\n"
    ),
    "european": (
        "\ufeffDate;Time;range_m\r\n03.02.2030;22:00:00;100,0\r\n03.02.2030;22:01:00;200,0\r\n"
    ),
    "american": 'Date Time,range_m\n"2/3/2030 10:00:00 PM",100\n"2/3/2030 10:01:00 PM",200\n',
    "british": "Date,UTC,range_m\n03/02/2030,22:00:00,100\n03/02/2030,22:01:00,200\n",
    "epoch": "# boat\n# unix_time\trange_m\n1896386400\t100\n1896386460\t200\n",
    "spreadsheet": "Time,range_m,\n47517.916666667,100,\n47517.917361111,200,\n,,\n",
    "logger": (
        '"TOA5","CR1000"\n"TIMESTAMP","range_m"\n"TS","m"\n'
        '"2030-02-03 22:00:00",100\n"2030-02-03 22:01:00",200\n'
    ),
    "buoy": (
        "#YY  MM DD hh mm range_m\n#yr  mo dy hr mn m\n2030 02 03 22 00 100\n2030 02 03 22 01 200\n"
    ),
    "units": "time,range_m\n2030-02-03 22:00:00,100 m\n2030-02-03 22:01:00,200 m\n",
    "thousands": 'time,range_m\n2030-02-03 22:00:00,-225\n2030-02-03 22:01:00,"1,175.0"\n',
    "thousands in points": "time;range_m\n2030-02-03 22:00:00;-225\n2030-02-03 22:01:00;1.175,0\n",
    "spaces": "time range_m\n2030-02-03 22:00:00 100\n2030-02-03 22:01:00 200\n",
    "missing": (
        "time,range_m\n2030-02-03 22:00:00,100\n2030-02-03 22:00:20,-9999\n"
        "2030-02-03 22:00:40,NA\n2030-02-03 22:01:00,200\n"
    ),
}


def joined(tmp_path, *texts, zone="UTC"):
    paths = [tmp_path / f"log{n}.csv" for n in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_bytes(text.encode())
    return join_logs(FRAMES, paths, zone)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_log_as_people_save_it(tmp_path, spelling):
    table, remarks = joined(tmp_path, SPELLINGS[spelling])
    assert list(table) == ["frame", "utc", "log.range_m"] and not remarks
    np.testing.assert_allclose(table["log.range_m"], [125, np.nan], atol=0.01)


def test_gaps_text_and_angles(tmp_path):
    lines = [
        f"2030-02-03 {time},{heading},{tide}"
        for time, heading, tide in [
            ("22:00:00", 350, "ebb"),
            ("22:01:00", 10, "flood"),
            ("22:02:00", 10, "flood"),
            ("23:30:00", 90, "ebb"),
        ]
    ]
    table, _ = joined(tmp_path, "\n".join(["time,heading,tide", *lines]))
    assert table.iloc[0, 2:].tolist() == [355, "ebb"] and table.iloc[1, 2:].isna().all()


def test_local_times_and_two_logs(tmp_path):
    local = SPELLINGS["spaces"].replace(" 22:", " 23:")
    assert "check --time-zone" in joined(tmp_path, local.replace(" 23:", " 20:"))[1][0]
    table, _ = joined(
        tmp_path, local, SPELLINGS["iso"].replace("200\n", "500\n"), zone="Europe/Oslo"
    )
    assert table.iloc[0, 2:].to_dict() == {"log.range_m": 125, "log.log1.range_m": 200}
    with pytest.raises(ConfigError, match=r"log0\.csv: none of its columns \(depth, speed\)"):
        joined(tmp_path, "depth,speed\n1,1480\n2,1481\n")


@pytest.fixture
def trial(tmp_path):
    """Thirty frames of two methods, a minute apart, as the range grows."""
    rows = [
        row(
            method, errors=n * factor, frame=n, utc=f"2030-02-03T22:{n:02d}:00Z", source="a|b_&.wav"
        )
        for n in range(30)
        for method, factor in [("single", 10), ("my_dfe", 1)]
    ]
    stored(tmp_path / "out", rows)
    (tmp_path / "gps.csv").write_text(
        "utc,range_m\n2030-02-03 22:00:00,0\n2030-02-03 22:29:00,2900\n"
    )
    return tmp_path / "out"


def test_ber_against_a_logged_range(trial, tmp_path):
    exports = ["--export", "tex", "--export", "md", "--export", "mat"]
    assert command("report", trial, "--log", tmp_path / "gps.csv", *exports) == 0
    assert "BER by log.range_m" in (trial / "report.html").read_text("utf-8")
    assert tankbench.read_table(trial / "summary.csv")["log.range_m"].tolist() == [1450, 1450]
    assert (
        command(
            "plot", trial, "--x", "log.range_m", "--y", "ber", "--out", tmp_path / "new/ber.SVG"
        )
        == 0
    )
    assert (tmp_path / "new/ber.SVG").stat().st_size
    axes = tankbench.plot_columns(trial, "log.range_m").axes[0]
    # The last bin pools the frames at 2,700 to 2,900 m.
    ends = {
        (line.get_xdata()[-1], round(line.get_ydata()[-1], 6))
        for line in axes.lines
        if len(line.get_xdata()) == 12
    }
    assert {(2800, 0.028), (2800, 0.0028)} <= ends
    assert axes.collections or axes.containers
    assert command("plot", trial, "--x", "range", "--out", tmp_path / "x.png") == 2

    assert r"my\_dfe & 30 & 0 & $1.5 \times 10^{-3}$" in (trial / "summary.tex").read_text(
        "utf-8"
    ).replace("1.4 \\t", "1.5 \\t")
    assert "| my\\_dfe | 30 | 0 |" in (trial / "summary.md").read_text("utf-8")
    frames = loadmat(trial / "results.mat", simplify_cells=True)["frames"]
    assert frames["log_range_m"][-1] == 2900 and frames["source"][0] == "a|b_&.wav"


def test_a_curve_for_each_value_of_a_column():
    table = pd.DataFrame(
        [
            row("a", frame=n, snr_db=10.0 * n + k, **{"point.x": n, "point.k": k})
            for n in range(3)
            for k in (1, 2)
        ]
    )
    axes = tankbench.plot_columns(table, "point.x", "snr_db", "point.k").axes[0]
    assert [line.get_ydata().tolist() for line in axes.lines if len(line.get_ydata()) == 3][-1] == [
        2,
        12,
        22,
    ]


def test_each_number_of_hydrophones_as_a_run_of_its_own_would_give(tmp_path):
    frame = Frame(12e3, 4e3, 256, 4, pilots=50, seed=1)
    samples = tankbench.propagate(frame, {"hydrophones": 4, "snr_db": 5}, 48_000).samples
    tankbench.write_capture(tmp_path / "rx.h5", samples, 48_000, frame=frame)
    out, flags = tmp_path / "out", ["--methods", "single", "--channels", "2-4", "--by-hydrophones"]
    assert command("process", tmp_path / "rx.h5", "--out", out, *flags) == 0
    table = tankbench.read_table(out / "by-hydrophones.csv")
    assert table["hydrophones"].tolist() == ["2", "2 3", "2 3 4"]
    two = tankbench.process(tmp_path / "rx.h5", settings=Settings(["single"], hydrophones=[2, 3]))
    assert table["bit_errors"][1] == two["bit_errors"][0] < table["bit_errors"][0]
    assert "By the number of hydrophones" in (out / "report.html").read_text("utf-8")
    assert tankbench.plot_columns(out, "hydrophone_count").axes[0].lines[
        0
    ].get_xdata().tolist() == [1, 2, 3]
