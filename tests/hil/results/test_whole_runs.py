"""A results folder is one whole run or says that it is not, and pools only what it may."""

import threading

import numpy as np
import pandas as pd
import pytest
from support.campaign import command, tables
from support.report import row

import tankbench
from tankbench import ConfigError, InputError, Limits, Settings
from tankbench.hil.campaign.status import campaign_status, watch
from tankbench.hil.report.sections.monitoring import monitoring
from tankbench.hil.report.sections.trends import trends
from tankbench.hil.results.assessment import Assessment
from tankbench.hil.results.folder import sole_writer
from tankbench.hil.results.tables import rows
from tankbench.hil.results.tables.ranking import rank

QUICK = {"workers": 1, "report": False}


@pytest.fixture
def night(tmp_path):
    campaign = tables(
        campaign={"repeats": 2}, limits={"max_ber": 0.5}, processing={"methods": ["single"]}
    )
    tankbench.run_campaign(campaign, tmp_path / "night", **QUICK)
    return campaign, tmp_path / "night"


def test_accepted_changes_reach_the_report(night):
    campaign, out = night
    campaign["limits"] = {"max_mse_db": -99}
    tankbench.run_campaign(campaign, out, process=False, accept_changes=True)
    assert not (out / "limits.csv").exists()
    with pytest.raises(InputError, match="has changed since"):
        tankbench.plot_results(out)
    assert command("report", out) == 1
    assert tankbench.run_campaign(campaign, out, **QUICK).failed
    assert not (out / "INCOMPLETE.txt").exists()


def test_an_interrupted_rerun_leaves_no_old_verdict(night, monkeypatch, tmp_path):
    captures, out, junit = night[1] / "captures", tmp_path / "out", tmp_path / "limits.xml"
    options = {"limits": Limits(max_ber=0.5), "junit": junit, **QUICK}
    tankbench.process(captures, out=out, settings=Settings(["single"]), **options)
    (out / "plots").mkdir()
    (out / "plots/mine.png").touch()

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr("tankbench.hil.report.publish.write_tables", interrupt)
        tankbench.process(captures, out=out, settings=Settings(["pfft"]), **options)
    assert not any(
        path.exists() for path in (junit, out / "limits.csv", out / "summary.csv", out / "plots")
    )
    assert (out / "outdated/plots-1/mine.png").exists()
    with pytest.raises(InputError, match="not one whole run"):
        tankbench.write_report(out)
    tankbench.process(captures, out=out, settings=Settings(["pfft"]), **options)
    assert tankbench.write_report(out).summary["method"].tolist() == ["pfft"]


def test_two_runs_cannot_write_one_folder(night):
    with sole_writer(night[1]), pytest.raises(ConfigError, match="another tankbench is writing"):
        tankbench.process(night[1] / "captures", out=night[1], **QUICK)


@pytest.mark.parametrize(
    ("harm", "words"), [("unlink", "1 deleted"), ("empty", "1 empty or damaged")]
)
def test_status_notices_a_lost_capture(night, harm, words):
    path = min((night[1] / "captures").iterdir())
    assert campaign_status(night[1])[1]
    path.unlink() if harm == "unlink" else path.write_bytes(b"")
    text, well = campaign_status(night[1])
    assert words in text and not well


def test_extend_is_advised_only_if_it_would_work(night):
    campaign, out = night
    for repeats, advised in [(1, False), (3, True)]:
        campaign["campaign"]["repeats"] = repeats
        with pytest.raises(ConfigError) as caught:
            tankbench.run_campaign(campaign, out, process=False)
        assert ("--extend" in str(caught.value)) == advised


def test_a_run_is_watched_to_its_end(night):
    from tankbench.hil.campaign.execution.folder import Folder

    said, first = [], threading.Event()
    with Folder(night[1]).locked():
        thread = threading.Thread(
            target=watch, args=(night[1], lambda text: (said.append(text), first.set()), 0.01)
        )
        thread.start()
        assert first.wait(60)
    thread.join(60)
    assert "running" in said[0] and "finished." in said[1] and len(said) == 2
    errors = tankbench.read_table(night[1] / "frames.csv")["bit_errors"][1]
    assert "level" in said[1] and f"single: {errors} bit errors in" in said[1]


def test_one_frame_always_has_an_interval():
    table = pd.DataFrame([row(errors=n, bits=5638, frame=n) for n in range(1, 200)])
    summary = tankbench.summarise(table, "frame")
    assert ((summary["ber_low"] < summary["ber"]) & (summary["ber"] < summary["ber_high"])).all()


def test_descriptions_are_apart_against_time():
    table = pd.DataFrame(
        [
            row(frame=n, start_s=float(n), mse_db=-10.0 - 10 * (n % 2), description="ab"[n % 2])
            for n in range(6)
        ]
    )
    charts = [chart for trend in trends(table, None) for chart in trend.charts + trend.more]
    levels = [
        set(np.round(c.series[0].y[np.isfinite(c.series[0].y)]))
        for c in charts
        if c.name.startswith("mse_db-by-time")
    ]
    assert levels == [{-10}, {-20}]


def test_readings_are_not_averaged_over_the_sweep_nor_rounds_counted_as_points():
    table = pd.DataFrame(
        [
            row(source=f"{r}{x}", **{"point.x": x, "point.round": r, "reading.slide.POS?": x})
            for r in (1, 2, 3)
            for x in (1.0, 5.0)
        ]
    )
    assert [one.y.tolist() for one in monitoring(table)[0].charts[0].series] == [[1] * 3, [5] * 3]
    assert rows.count_points(table) == 2


@pytest.mark.parametrize(("best", "winner"), [("auto", None), ("psfft", "psfft")])
def test_auto_does_not_win_on_its_mse(best, winner):
    table = [
        row(method, frame=n, mse_db=db + n / 100)
        for n in range(9)
        for method, db in [("single", -15), (best, -20)]
    ]
    assert rank(pd.DataFrame(table)).winner == winner


@pytest.mark.parametrize(("rise_db", "found"), [(11.8, True), (17.8, False)])
def test_an_overdriven_amplifier_is_a_finding(rise_db, found):
    table = [
        row(source=str(vpp), snr_db=20.0, level_db=db, **{"point.signal.amplitude_vpp": vpp})
        for vpp, db in [(0.5, -30.0), (4.0, rise_db - 30)]
    ]
    seen = [
        one.seen
        for one in Assessment("", pd.DataFrame(table), {}).findings
        if one.kind == "compression"
    ]
    assert seen == ["18.1 dB more drive gave only 11.8 dB more level."] * found
