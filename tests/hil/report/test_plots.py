"""Plots as Matplotlib figures and files: their labels, their ticks, and those of any one row."""

import shutil

import numpy as np
import pandas as pd
import pytest
import soundfile
from support.report import RATE_HZ, Page, capture, heard, processed, row, stored

import tankbench
from tankbench.hil.cli.main import main
from tankbench.hil.report.charts.labels import axis_label
from tankbench.hil.report.charts.scales import labelled


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """Results for one recording of three 16-QAM frames, at 30, 14 and 22 dB."""
    folder = tmp_path_factory.mktemp("archive")
    frame = tankbench.Frame(
        carriers=256,
        blocks=4,
        scheme="coherent",
        constellation="16qam",
        pilot_spacing=4,
        null_edges=16,
        seed=1,
    )
    samples = np.concatenate([heard(frame, snr_db) for snr_db in (30, 14, 22)])
    soundfile.write(folder / "sea.wav", samples, RATE_HZ, "FLOAT")
    processed(folder / "sea.wav", folder / "out", frame, methods=("single",))
    return folder / "out"


def test_a_rows_constellation_has_that_rows_error(archive):
    table = tankbench.read_table(archive / "frames.csv")
    levels = np.array([-3, -1, 1, 3]) / np.sqrt(10)
    for number in (0, 2):
        axes = tankbench.plot_frame(archive, number)["constellation-single"].axes[0]
        right, _, ideal = (line.get_xydata() for line in axes.lines[:3])
        assert np.unique(ideal.round(6)) == pytest.approx(levels, abs=1e-5)
        misses = np.abs(right[..., None] - levels).min(axis=-1)
        mse_db = 10 * np.log10(2 * np.mean(misses**2))
        assert mse_db == pytest.approx(table["mse_db"][number], abs=0.5)


def test_error_by_carrier_covers_the_data_and_not_the_nulls(archive):
    table = tankbench.read_table(archive / "frames.csv")
    axes = tankbench.plot_frame(archive, table.iloc[1])["error-by-carrier"].axes[0]
    khz, mse_db = axes.lines[0].get_data()
    assert (khz[0], khz[-1]) == pytest.approx((26.75, 37.25), abs=0.15)
    assert 10 * np.log10(np.mean(10 ** (mse_db / 10))) == pytest.approx(table["mse_db"][1], abs=0.5)


def test_the_command_saves_a_frame_named_by_its_source(archive, tmp_path, capsys):
    flags = ["--source", "sea.wav", "--index", "2", "--format", "svg", "--out", str(tmp_path)]
    assert main(["plot", str(archive), *flags]) == 0
    assert "Frame 2 of" in capsys.readouterr().out
    assert {"spectrogram.svg", "constellation-single.svg"} <= {p.name for p in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("flags", "why"),
    [
        (["--row", "3"], "rows 0 to 2"),
        (["--source", "lake.wav"], "no inputs in frames.csv are named lake.wav"),
        (["--source", "sea.wav", "--index", "7"], "has frames 0 to 2"),
        (["--row", "0", "--index", "1"], "--index goes with --source"),
    ],
)
def test_a_row_that_is_not_there_is_refused(archive, capsys, flags, why):
    assert main(["plot", str(archive), *flags]) == 2
    assert why in capsys.readouterr().err


def test_a_frame_that_no_longer_gives_its_row_is_not_plotted(archive, tmp_path):
    copy = shutil.copytree(archive, tmp_path / "out")
    table = tankbench.read_table(copy / "frames.csv")
    stored(copy, table.assign(decision_mse_db=table["decision_mse_db"] + 1))
    with pytest.raises(tankbench.InputError, match="no longer gives the figures"):
        tankbench.plot_frame(copy, 0)


def test_figures_have_words_units_and_proper_names_and_no_title(tmp_path):
    swept = {"point.channel.acceleration_m_s2": 0}
    rows = [
        row(method, 10, source=f"{a}", **dict.fromkeys(swept, a))
        for a in (0.5, 1)
        for method in ("pfft", "psfft")
    ]
    figure = tankbench.plot_results(stored(tmp_path, rows))["ber-by-channel-acceleration_m_s2"]
    (axes,) = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Acceleration (m/s²)", "Bit error rate")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["P-FFT", "PS-FFT"]
    assert [text.get_text() for text in axes.get_xticklabels()] == ["0.5", "1.0"]
    assert axes.get_title() == figure.get_suptitle() == ""


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([0, 5e-4, 1e-3], "0 5×10⁻⁴ 1×10⁻³"),
        ([1e-6, 1e-5], "10⁻⁶ 10⁻⁵"),
        ([-0.25, 0, 1], "−0.25 0.00 1.00"),
        ([64, 2048], "64 2048"),
    ],
)
def test_the_ticks_of_an_axis_share_one_form(values, texts):
    assert [text for _, text in labelled(values)] == texts.split()


def test_labels_follow_the_names_of_settings():
    names = ["point.frame.guard_s", "point.signal.amplitude_vpp", "point.frame.carriers", "run"]
    labels = ["Guard interval (s)", "Amplitude (Vpp)", "Number of carriers", "Run"]
    assert [*map(axis_label, names)] == labels


@pytest.mark.parametrize(("worst_db", "lead"), [(-19.0, "MSE by x"), (10.0, "BER by x")])
def test_the_page_leads_with_ber_where_one_frame_sets_the_mean(tmp_path, worst_db, lead):
    rows = [
        row("a", x, mse_db, source=f"{x}-{i}", point_x=x)
        for x in (1, 2)
        for i, mse_db in enumerate([-20.0, -20.0, worst_db])
    ]
    tankbench.write_report(stored(tmp_path, rows))
    assert Page(tmp_path / "report.html").plots[0] == lead


def test_levels_and_readings_are_plotted_round_by_round(tmp_path):
    rows = pd.DataFrame(row(source=f"{n}", point_round=n) for n in (1, 2, 3))
    rows["hydrophone1.level_v"] = [0.1, 0.1, 0.05]
    rows["reading.probe.temperature_c"] = [14.0, 14.5, 15.0]
    rows["reading.probe.state"] = "ready"
    figures = tankbench.plot_results(stored(tmp_path, rows))
    level = figures["received-level-by-round"].axes[0]
    assert level.lines[0].get_ydata() == pytest.approx([-20, -20, -26.02], abs=0.01)
    reading = figures["probe-temperature_c-by-round"].axes[0]
    assert reading.get_ylabel() == "Probe temperature (°C)"
    assert list(reading.lines[0].get_ydata()) == [14.0, 14.5, 15.0]
    assert not any("state" in name for name in figures)


@pytest.mark.parametrize(
    "layout",
    [
        {"scheme": "time-differential", "training_blocks": 1, "null_center": 8},
        {"scheme": "coherent", "training_blocks": 1, "preamble": "none"},
    ],
)
def test_other_schemes_are_plotted(tmp_path, layout):
    frame = tankbench.Frame(carriers=128, blocks=6, constellation="qpsk", seed=2, **layout)
    shot = capture(tmp_path / "one.h5", heard(frame), frame)
    assert processed(shot, tmp_path / "out", methods=("single",)).examples.note == ""
    page = Page(tmp_path / "out" / "report.html")
    assert "Error by carrier" in page.plots
    assert not any("nan" in about.get("d", "") for _, about in page.tags)
