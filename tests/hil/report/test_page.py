"""report.html and 'tankbench report', from stored results."""

import json
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import signal
from support.report import FRAME, RATE_HZ, Page, capture, heard, lost, processed, row, stored

from tankbench.datasets.capture import write_capture
from tankbench.hil.cli.main import main
from tankbench.hil.report.charts.chart import Axis, Chart, Series, Style
from tankbench.hil.report.charts.svg import draw
from tankbench.hil.report.publish import publish
from tankbench.hil.report.rebuild import write_report
from tankbench.hil.report.sections.trends import trends
from tankbench.hil.results import Limits
from tankbench.hil.results.stored import load_run
from tankbench.hil.results.tables.files import read_table
from tankbench.processing.demod import registry
from tankbench.processing.demod.methods import demodulate
from tankbench.processing.waveform.frame import Frame

ODD = '=<img src=x onerror=a()>&[/b]$\\frac$ é"'


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """The results of a sweep over SNR, whose captures are gone."""
    folder = tmp_path_factory.mktemp("swept")
    for snr_db in (12, 20, 28):
        point = {"channel.snr_db": snr_db, "repeat": 1}
        capture(folder / "in" / f"{snr_db}.h5", heard(snr_db=snr_db, doppler=2e-4), point=point)
    limits = Limits(max_ber=1e-3, methods=("psfft",))
    processed(folder / "in", folder / "tank", doppler="off", limits=limits)
    shutil.rmtree(folder / "in")
    return folder / "tank"


@pytest.fixture
def results(swept, tmp_path):
    return shutil.copytree(swept, tmp_path / "tank")


def page_of(folder, rows, **options):
    write_report(stored(folder, rows), **options)
    page = Page(folder / "report.html")
    assert not re.search(r"\bnan\b|<NA>|None(?! set| found| passes)", page.text)
    return page


def test_the_first_screen_answers_the_four_questions(swept):
    top = Page(swept / "report.html").text.partition("Each limit is checked")[0]
    for answer in [
        "3 of 3 decoded",
        "Best method psfft",
        "1 of 3 failed",
        "psfft at channel.snr_db = 12 : BER",
        "Needs attention",
    ]:
        assert answer in top


def test_the_page_fetches_nothing_and_its_links_lead_somewhere(swept):
    page = Page(swept / "report.html")
    links = [about[key] for _, about in page.tags for key in ("href", "src") if key in about]
    anchors = {f"#{about['id']}" for _, about in page.tags if "id" in about}
    assert all(link.startswith("data:") or link in anchors for link in links)
    assert page.html.count("<script") == 1  # our own, which the page's policy names by its hash
    assert not re.search(r"<script [^>]*src|url\(|@import|https?:", page.html)


def test_the_typical_and_the_worst_frame_are_the_median_and_the_noisiest(swept):
    snapshots = load_run(swept, "").examples.snapshots
    assert snapshots["typical"].facts["source"].endswith("20.h5")
    assert snapshots["worst"].facts["source"].endswith("12.h5")
    plots = Page(swept / "report.html").plots
    for title in ["Spectrogram and detections, hydrophone 1", "Impulse response", "Convergence"]:
        assert plots.count(title) == 2
    assert plots.count("PS-FFT") == 4


def test_a_snapshot_shows_what_was_sent(swept):
    snapshot = load_run(swept, "").examples.snapshots["typical"]
    facts, arrays = snapshot.facts, snapshot.arrays
    levels_db = arrays["spectrogram_db"].astype(float)
    times_s = np.linspace(*facts["extent"][:2], levels_db.shape[1])
    frequencies_hz = np.linspace(*facts["extent"][2:], levels_db.shape[0])
    start_s, stop_s = facts["detections_s"]["blocks"]
    assert start_s == pytest.approx(0.125 + 0.08, abs=1e-3)
    spectrum_db = levels_db[:, (start_s < times_s) & (times_s < stop_s)].mean(axis=1)
    band_hz = frequencies_hz[spectrum_db > spectrum_db.max() - 12]
    assert band_hz[[0, -1]] == pytest.approx([FRAME.low_hz, FRAME.high_hz], abs=500)
    echo = np.abs(arrays["delays_s"] - 0.001) < 2e-4
    assert arrays["profile_db"][echo].max() == pytest.approx(20 * np.log10(0.3), abs=1)
    assert list(arrays["wrong"].mean(axis=1) > 0.2) == [True, False]


def test_the_same_page_is_rebuilt_without_the_recordings(results, capsys):
    before = (results / "report.html").read_text(encoding="utf-8")
    (results / "report.html").unlink()
    assert main(["report", str(results)]) == 1
    assert (results / "report.html").read_text(encoding="utf-8") == before
    assert "1 of 3 checks FAILED" in capsys.readouterr().out


def test_limits_on_the_command_line_replace_the_runs(results, tmp_path):
    flags = ["--max-ber", "0.2", "--limit-methods", "psfft", "--junit", str(tmp_path / "j.xml")]
    assert main(["report", str(results), "--out", str(tmp_path / "new.html"), *flags]) == 0
    assert ElementTree.parse(tmp_path / "j.xml").getroot().get("failures") == "0"
    assert "All 3 passed" in Page(tmp_path / "new.html").text
    assert not read_table(results / "limits.csv")["passed"].all()


def _newer(path):
    np.savez(path, index=np.frombuffer(json.dumps({"version": 2}).encode(), np.uint8))


def _other_rows(path):
    table = read_table(path.with_name("frames.csv"))
    stored(path.parent, table.assign(decision_mse_db=table["decision_mse_db"] + 1))


@pytest.mark.parametrize(
    ("spoil", "why"),
    [
        (lambda path: path.unlink(), "is not in the results folder"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "is damaged"),
        (_newer, "newer tankbench"),
        (_other_rows, "another run"),
    ],
)
def test_without_sound_examples_the_rest_is_still_reported(results, spoil, why):
    spoil(results / "examples.npz")
    write_report(results)
    page = Page(results / "report.html")
    assert why in page.text
    assert "Convergence" not in page.plots
    assert "MSE by channel.snr_db" in page.plots


@pytest.mark.parametrize(
    ("name", "text", "status", "why"),
    [
        ("frames.csv", None, 2, "holds no frames.csv"),
        ("frames.csv", "", 1, "frames.csv"),
        ("frames.csv", "a,b\n1,2\n", 1, "no column source"),
        ("run.json", '{"settings": ', 1, "run.json: is damaged"),
        ("run.json", '{"inputs": [3]}', 1, "run.json: is damaged"),
        ("run.json", '{"format_version": 99}', 1, "newer tankbench"),
    ],
)
def test_a_spoilt_folder_gets_a_message(results, capsys, name, text, status, why):
    (results / name).unlink() if text is None else (results / name).write_text(text)
    assert main(["report", str(results)]) == status
    assert why in capsys.readouterr().err


def test_runs_on_the_same_frames_are_ranked_together(results, tmp_path):
    other = shutil.copytree(results, tmp_path / "other")
    table = read_table(other / "frames.csv")
    stored(other, table.assign(bit_errors=table["bit_errors"] + 300))
    record = json.loads((other / "run.json").read_text())
    record["settings"]["threshold"] = 99
    (other / "run.json").write_text(json.dumps(record))
    outcome = write_report([other, results], tmp_path / "both")
    text = Page(tmp_path / "both" / "report.html").text
    assert "Best: psfft in tank" in text
    assert "Where the runs differ other tank threshold 99 26" in text
    assert outcome.summary.groupby("run").size().to_dict() == {"other": 6, "tank": 6}
    assert main(["report", str(other), str(results), "--out", str(results)]) == 2


def test_unlike_runs_are_shown_but_not_ranked(results, tmp_path):
    sea = stored(tmp_path / "sea" / "tank", [row("mine", frame=i) for i in range(3)])
    write_report([results, sea], tmp_path / "both")
    text = Page(tmp_path / "both" / "report.html").text
    assert "not ranked against each other" in text
    assert "sea/tank" in text


SHAPES = {
    "one frame": ([row("a"), row("b", 5)], "MSE by method"),
    "one recording": ([row(frame=i) for i in range(500)], "Doppler by time"),
    "files": ([row(source=f"{i}.wav") for i in range(3)], "SNR by frame"),
    "dated": ([row(source=f"{i}", utc=f"2024-05-0{i}T00:00:00Z") for i in (1, 9)], "BER by time"),
    "text": ([row(source=g, point_guard=g) for g in ("zp", "cp")], "BER by guard"),
    "flags": ([row(source=f"{on}", point_on=on) for on in (True, False)], "BER by on"),
    "endless": ([row(source=f"{x}", point_x=x) for x in (1, np.inf)], "BER by x"),
    "together": ([row(source=f"{k}", point_k=k, point_n=8 // k) for k in (1, 2)], "MSE by k"),
    "grid": (
        [row(source=f"{x}{y}", point_x=x, point_y=y) for x in (1, 2, 3) for y in "pq"],
        "MSE by x, at y = q",
    ),
    "blind": ([row(frame=i, bits=0) | {"mse_db": np.nan} for i in (0, 1)], "Decision MSE by time"),
    "gap": ([row(point_x=1), lost("failed", source="y", point_x=2)], "MSE by x"),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_of_run_has_its_plots(tmp_path, shape):
    rows, title = SHAPES[shape]
    page = page_of(tmp_path, rows)
    assert title in page.plots
    assert not any("nan" in about.get("d", "") for _, about in page.tags)


def test_a_run_with_nothing_decoded_says_what_was_seen(tmp_path):
    page = page_of(tmp_path, [lost("no_frame", note="The band is silent.")])
    assert "None found" in page.text
    assert "The band is silent." in page.text


def test_a_curve_holds_the_summarys_figures_and_marks_bounds_and_gaps():
    rows = [row(errors=50, point_x=1e-6), row(point_x=1e-5), lost("no_frame", point_x=1e-4)]
    chart = trends(pd.DataFrame(rows), Limits(max_ber=1e-3))[0].charts[0]
    (curve,) = chart.series
    assert chart.x.log
    np.testing.assert_allclose(curve.y, [5e-3, 3e-4, np.nan], rtol=0.01)
    assert list(curve.bound) == [False, True, False]
    assert (chart.missed, chart.rules) == ([pytest.approx(1e-4)], [(1e-3, "limit")])


def test_a_point_is_drawn_level_with_its_ticks():
    point = Series("", Style(), np.array([2.0]), np.array([1e-3]), tips=["here"])
    axes = Axis("x", limits=(0, 5)), Axis("y", log=True, limits=(1e-5, 1))
    plot = ElementTree.fromstring(draw(Chart("", "", *axes, [point])))
    x, y = map(float, re.findall(r"[\d.]+", plot.find("path[title]").get("d"))[:2])
    ticks = {text.text: text for text in plot.iter("text")}
    assert x == pytest.approx(float(ticks["2"].get("x")), abs=0.1)
    assert y == pytest.approx(float(ticks["10⁻³"].get("y")) - 4, abs=0.1)


def test_names_and_notes_stay_text_everywhere(tmp_path, capsys):
    rows = [row(ODD, 99, source=ODD, **{f"point_{ODD}": value}) for value in (ODD, "b")]
    rows.append(lost("unreadable", ODD, source=ODD + "2", note=ODD + "\x1b[31m"))
    folder = stored(tmp_path / "a&b", rows)
    assert main(["report", str(folder), "--max-ber", "0", "--plots", "pdf"]) == 1
    page, printed = Page(folder / "report.html"), capsys.readouterr().out
    assert f"{ODD} at {ODD} = {ODD}" in printed
    assert f"{ODD} at {ODD} = {ODD}" in page.text
    assert not any(tag == "img" or "onerror" in about for tag, about in page.tags)
    assert "\x1b" not in printed + page.html
    for name in ("summary.csv", "limits.csv"):
        cells = pd.read_csv(folder / name, dtype=str, header=None).fillna("").to_numpy().ravel()
        assert not any(cell.startswith("=") for cell in cells)
    assert all(re.fullmatch(r"[\w-]+\.pdf", path.name) for path in (folder / "plots").iterdir())


def test_plots_are_saved_for_a_paper(tmp_path):
    run = processed(capture(tmp_path / "one.h5", heard()), tmp_path / "out", methods=("psfft",))
    assert list(run.examples.snapshots) == ["typical"]
    write_report(tmp_path / "out", plots=["png", "pdf"])
    plots = tmp_path / "out" / "plots"
    for stem in ["ber-by-method", "typical-spectrogram", "typical-constellation-psfft"]:
        assert (plots / f"{stem}.pdf").read_bytes().startswith(b"%PDF")
        assert b"/Type3" not in (plots / f"{stem}.pdf").read_bytes()
        pixels = np.asarray(Image.open(plots / f"{stem}.png"), int)
        assert pixels.shape[1] == 1050
        assert (pixels[..., 2] - pixels[..., 0] > 60).sum() > 100  # something blue was drawn


@pytest.mark.parametrize(
    "layout",
    [
        {"carriers": 2, "blocks": 40, "pilots": 0},
        {"carriers": 37, "blocks": 1, "pilots": 36},
        {"guard_s": 0, "blocks": 1, "postamble": False},
        {"guard": "zp", "psk_order": 16, "blocks": 2, "carriers": 4096},
    ],
)
def test_unusual_frames_are_plotted(tmp_path, layout):
    frame = Frame(seed=1, **layout)
    run = processed(capture(tmp_path / "one.h5", heard(frame), frame), tmp_path / "out")
    page = Page(tmp_path / "out" / "report.html")
    assert run.examples.note == ""
    assert "Convergence" in page.plots
    assert not any("nan" in about.get("d", "") for _, about in page.tags)


def test_complex_baseband_is_shown_at_its_true_frequencies(tmp_path):
    samples = signal.hilbert(heard())
    samples *= np.exp(-2j * np.pi * 30_000 / RATE_HZ * np.arange(len(samples)))
    shot = tmp_path / "iq.h5"
    write_capture(shot, samples[::3].astype(np.complex64), RATE_HZ / 3, frame=FRAME, center_hz=3e4)
    snapshot = processed(shot, tmp_path / "out").examples.snapshots["typical"]
    spectrum_db = snapshot.arrays["spectrogram_db"].astype(float).mean(axis=1)
    frequencies_hz = np.linspace(*snapshot.facts["extent"][2:], len(spectrum_db))
    band_hz = frequencies_hz[spectrum_db > spectrum_db.max() - 9]
    assert band_hz[[0, -1]] == pytest.approx([FRAME.low_hz, FRAME.high_hz], abs=500)


def test_a_recording_that_has_gone_does_not_cost_the_report(results):
    def gone(source, index):
        raise FileNotFoundError("unplugged")

    run = load_run(results, "")
    publish(results, run.table, run.run, gone)
    assert Page(results / "report.html").plots.count("Convergence") == 2
    (results / "examples.npz").unlink()
    publish(results, run.table, run.run, gone)
    assert "could not be read again: unplugged" in Page(results / "report.html").text


def test_a_users_demodulator_appears_like_ours(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    registry.register_demodulator("mine", lambda reception: demodulate(reception, "psfft"))
    shot = capture(tmp_path / "one.h5", heard(doppler=2e-4))
    processed(shot, tmp_path / "out", methods=("single", "mine"), doppler="off")
    page = Page(tmp_path / "out" / "report.html")
    assert "Best method mine" in page.text
    assert page.plots.count("mine") == 2


def test_the_page_does_not_grow_with_the_rows(tmp_path):
    table = pd.DataFrame(row(errors=3), index=range(20_000))
    table = table.assign(source=[f"{i}.wav" for i in table.index], **{"point.x": table.index // 2})
    page = page_of(tmp_path, table, limits=Limits(max_ber=0))
    assert len(page.html) < 500_000
    assert "10,000 of 10,000 failed" in page.text


@pytest.mark.parametrize(("report", "absent"), [(False, "jinja2 PIL"), (True, "")])
def test_publishing_loads_no_heavy_library(tmp_path, report, absent):
    code = (
        "import sys, pathlib, tankbench; from tankbench.hil.report import publish;"
        "rows = tankbench.read_table('frames.csv');"
        f"publish.publish(pathlib.Path(), rows, {{}}, None, report={report}); print(*sys.modules)"
    )
    folder = stored(tmp_path, [row()])
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, check=True)
    heavy = {"matplotlib", "scipy.stats", "rich", *absent.split()}
    assert not heavy & set(done.stdout.decode().split())
    assert (folder / "report.html").exists() == report
