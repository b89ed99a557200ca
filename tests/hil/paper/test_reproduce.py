import dataclasses
import json
import subprocess
import sys

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from support import tankbench

from tankbench.hil.cli.main import main
from tankbench.hil.paper import plan, pooling, reproduce, run, trials
from tankbench.hil.paper.claims import describe_claims, reduction_percent

TINY = plan.SweepPlan(("four-path",), (3e-4,), (1024,), (30.0,), frames=2, tuning_frames=1)
HELD = plan.Condition("four-path", 1024, 3e-4, 30.0)


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper") / "new folder"
    done = tankbench("reproduce", "--quick", "--out", out)
    assert done.returncode == 0, done.stderr
    return out, done.stdout, pd.read_csv(out / "paper.csv")


@pytest.mark.slow
def test_the_quick_run(quick):
    """One test for the one run, which parallel workers would each repeat."""
    out, printed, table = quick
    assert set(table["sweep"]) == {"doppler", "carriers", "snr"}
    assert set(table["channel"]) == {"four-path", "paper"}
    assert not table.duplicated(
        ["sweep", "channel", "method", "carriers", "doppler", "snr_db"]
    ).any()
    assert (table["mse_low_db"] <= table["mse_db"]).all()
    assert (table["mse_db"] <= table["mse_high_db"]).all()
    assert table["ber"].between(table["ber_low"], table["ber_high"]).all()
    assert (table["frames"] == plan.QUICK.frames).all() and not table["missed"].any()

    rows = table.query("sweep == 'carriers' and channel == 'four-path' and snr_db == 30")
    moving = rows[rows["doppler"] == 3e-4].set_index(["carriers", "method"])["mse_db"]
    assert 1 - 10 ** ((moving[1024, "psfft"] - moving[1024, "ffft"]) / 10) >= 0.8489
    assert moving[2048, "psfft"] <= -14
    # The baselines are tuned as well as can be, and resampling has not removed the motion.
    assert moving[1024, "ffft"] < -3 and moving[1024, "ffft-19.2"] < -15
    assert moving[1024, "single"] > 0

    # With no Doppler, the error is the channel's change between carriers, plus two carriers' noise.
    for row in rows[rows["doppler"] == 0].itertuples():
        hz = 26_000 + 12_000 * np.arange(row.carriers) / row.carriers
        h = np.exp(-2j * np.pi * np.outer(hz, [0, 4e-4, 11e-4, 23e-4])) @ [1, -0.45, 0.25, -0.12]
        noise = 2e-3 * np.mean(np.abs(h) ** 2)
        theory = np.mean((np.abs(np.diff(h)) ** 2 + noise) / np.abs(h[:-1]) ** 2)
        assert row.mse_db == pytest.approx(10 * np.log10(theory), abs=0.5)

    claims = pd.read_csv(out / "claims.csv").set_index(["channel", "claim"])["holds"]
    assert claims["four-path", "K=2048, 3e-4: PS-FFT reaches -14 dB"]
    assert not claims["paper", "K=2048, 3e-4: PS-FFT reaches -14 dB"]
    assert "0 of 144 frames were missed" in printed
    assert json.loads((out / "paper.json").read_text(encoding="utf-8"))["seed"] == 0
    for name in ("doppler", "carriers", "snr"):
        assert matplotlib.image.imread(out / f"{name}.png").std() > 0.05


def test_every_method_gets_the_same_grid_on_frames_that_are_not_reported(monkeypatch):
    seen, frames = [], []
    transmit, simulate = trials.transmit, trials.PaperTrial.simulate
    monkeypatch.setattr(trials.PaperTrial, "simulate", lambda t: seen.append(t) or simulate(t))
    monkeypatch.setattr(trials, "transmit", lambda f, rate: frames.append(f) or transmit(f, rate))
    scores = run.measure(TINY, seed=0)
    seen = [one for one in seen if one.point == HELD]
    assert [one.for_tuning for one in seen] == [True, False, False]
    assert len(set(frames)) == 3
    tried = {m: tuple(one for own, one in seen[0].candidates if own == m) for m in plan.METHODS}
    assert [tried[m] for m in ("pfft", "ffft", "ffft-19.2", "psfft")] == [plan.GRID] * 4
    assert len(scores) == 2 * (5 + 1)


@pytest.mark.slow
def test_workers_do_not_change_the_result_and_the_seed_does():
    alone = run.measure(TINY, seed=3)
    pd.testing.assert_frame_equal(run.measure(TINY, seed=3, workers=2), alone)
    assert (run.measure(TINY, seed=4)["mse_db"] != alone["mse_db"]).all()


@pytest.mark.slow
def test_workers_need_no_main_guard(tmp_path):
    run.measure(TINY, seed=0)  # so that the script has nothing to compile, and to announce
    (tmp_path / "script.py").write_text(
        "from tankbench.hil.paper import plan, run\n"
        f"print(len(run.measure(plan.{TINY!r}, seed=0, workers=2)))\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert (done.stdout.split(), done.stderr) == ([b"12"], b"")


def test_missed_frames_are_counted(monkeypatch, tmp_path):
    small = dataclasses.replace(
        TINY, dopplers=(1e-4, 3e-4), carriers=(1024, 2048), snrs_db=(10.0, 30.0)
    )
    monkeypatch.setattr(run, "QUICK", small)
    simulate = trials.PaperTrial.simulate

    def drowned(trial):
        point = trial.point._replace(snr_db=-60.0) if trial.point.snr_db == 10 else trial.point
        return simulate(dataclasses.replace(trial, point=point))

    monkeypatch.setattr(trials.PaperTrial, "simulate", drowned)
    table = reproduce(tmp_path, quick=True)
    lost = table[table["snr_db"] == 10]
    assert lost[["frames", "missed", "bits"]].to_numpy().tolist() == [[2, 2, 0]] * 5
    assert lost[["mse_db", "ber"]].isna().all(axis=None)
    assert "2 of 12 frames were missed; the figures leave these out" in describe_claims(table)


def test_tuning_prefers_a_found_signal_to_a_clean_wrong_one():
    point = {f"point.{key}": value for key, value in HELD._asdict().items()}
    rows = [
        point
        | {"method": "pfft", "step": step, "max_gradient": 3.0, "bits": 100}
        | {"mse_db": mse_db, "bit_errors": errors}
        for step, mse_db, errors in [(0.01, 3.0, 50), (0.03, 6.0, 10), (0.1, 5.0, 12)]
    ]
    assert pooling.best_tunings(pd.DataFrame(rows)) == {(HELD, "pfft"): (0.1, 3.0)}


def test_the_interval_of_the_mean_matches_the_normal_one_where_that_holds():
    linear = np.random.default_rng(1).normal(1, 0.1, 400)
    low, high = 10 ** (np.array(pooling.mse_interval_db(pd.Series(10 * np.log10(linear)))) / 10)
    assert (high + low) / 2 == pytest.approx(linear.mean(), abs=1e-3)
    assert high - low == pytest.approx(2 * 1.96 * linear.std() / 20, rel=0.08)
    assert reduction_percent(-13, -3) == pytest.approx(90)


@pytest.mark.parametrize("option", [["--frames", "1"], ["--seed", "-1"], ["--workers", "0"]])
def test_wrong_options_are_refused_before_anything_is_written(option, tmp_path, capsys):
    assert main(["reproduce", "--out", str(tmp_path / "out"), *option]) == 2
    assert option[0][2:] in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
