"""What may be pooled, and the findings that compare rounds and runs, on made-up rows."""

import numpy as np
import pandas as pd
import pytest
from support.report import lost, row

from tankbench.hil.results import Limits, check_limits, summarise
from tankbench.hil.results.assessment import Assessment, drift_between
from tankbench.hil.results.findings.signal import low_snr_db
from tankbench.hil.results.tables.columns import Status
from tankbench.hil.results.terminal import terminal_text
from tankbench.processing.waveform.frame import Frame


def assessed(rows, limits=None, name="", **settings):
    return Assessment(name, pd.DataFrame(rows), {"settings": settings}, limits)


def seen(findings):
    return {finding.kind: finding.seen for finding in findings}


@pytest.mark.parametrize("status", ["mismatch", "ambiguous"])
def test_a_doubtful_frame_changes_no_figure_and_passes_no_limit(status):
    good = [row("a", 10), row("b", 100)]
    bad = [row(m, e, 3.0, 1, status=status, snr_db=3.0) for m, e in [("a", 4000), ("b", 0)]]
    run = assessed(good + bad, Limits(max_ber=0.9, max_per=1))
    figures = run.summary.columns.drop(["frames", "missed", "mismatched", "per"])
    pd.testing.assert_frame_equal(run.summary[figures], assessed(good).summary[figures])
    assert run.ranking.winner == "a"
    assert not run.checks["passed"][run.checks["limit"] == "max_ber"].any()
    assert run.checks["passed"].any() == (status == "ambiguous")  # that is a lost packet
    assert seen(run.findings).keys() == {status, "limit"}
    assert run.counts.grade == "warn"


def test_descriptions_are_kept_apart_and_an_empty_file_belongs_to_none():
    rows = [row(description="short"), row(errors=50, frame=1, description="long")]
    run = assessed([*rows, lost("no_frame", source="quiet.wav")], Limits(max_ber=1e-3))
    assert run.summary[["description", "ber"]].values.tolist() == [["short", 0], ["long", 5e-3]]
    assert run.checks["passed"].tolist() == [True, False]
    assert "Description long:" in terminal_text(run)
    assert "description" not in summarise(pd.DataFrame(rows[:1]))


def test_a_method_that_does_not_apply_is_excused_unless_it_is_named_or_alone():
    rows = [row("a"), lost("not_applicable", "b", frame=0)]
    run = assessed(rows, Limits(max_ber=0.1))
    assert run.summary[["missed", "not_applicable"]].values.tolist() == [[0, 0], [0, 1]]
    assert (run.counts.grade, list(run.ranking.methods["method"])) == ("good", ["a"])
    assert run.checks["passed"].tolist() == [True]
    assert [finding.minor for finding in run.findings] == [True]
    for run in assessed(rows, Limits(max_ber=0.1, methods="b")), assessed(rows[1:], Limits(1)):
        assert run.checks["reason"].tolist() == ["this method does not apply to the frame"]


def test_packets_are_lost_after_the_code_or_by_being_missed():
    coded = [row(errors=90, frame=i, info_bits=500, info_bit_errors=i // 2) for i in range(3)]
    summary = summarise(pd.DataFrame([*coded, lost("truncated", frame=3)]))
    assert summary[["info_bits", "packet_errors", "per"]].values.tolist() == [[1500, 1, 0.5]]
    passed = [check_limits(summary, Limits(max_per=most))["passed"][0] for most in (0.5, 0.49)]
    assert passed == [True, False]
    assert summarise(pd.DataFrame([row(errors=1), row(frame=1)]))["per"][0] == 0.5
    blind = summarise(pd.DataFrame([row(bits=0), lost("truncated", frame=1)]))
    assert np.isnan(blind["per"][0])
    assert not check_limits(blind, Limits(max_per=1))["passed"].any()


def test_one_outlier_rules_neither_the_order_nor_the_headline():
    rows = [row("steady", mse_db=-15, frame=i) for i in range(9)]
    rows += [row("sharp", mse_db=-25 if i else 10, frame=i) for i in range(9)]
    run = assessed(rows)
    assert run.ranking.methods["method"][0] == "sharp"
    assert "median MSE -25.0 dB" in run.ranking.reason
    assert "go by the BER" in terminal_text(run)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([row("a", 50), row("b")], "meet it with b"),
        ([row("a", 11, -9, snr_db=12, bits=10_000), row("b", 9, -9, bits=10_000)], "The SNR there"),
        ([row("a", 50, -9, snr_db=12)], "noise can explain"),
        ([row("a", 50, -9, snr_db=30)], "noise does not explain"),
        ([row("a", point_k=1), lost("failed", point_k=2, source="y")], "data are lacking"),
        ([row("b", point_k=1), row("a", 50, -9, source="y", point_k=2)], "data are lacking"),
        ([row(point_k=1), row("a", 50, -9, source="y", point_k=2)], "noise does not explain"),
    ],
)
def test_a_failed_limit_is_given_a_cause(rows, words):
    assert words in seen(assessed(rows, Limits(max_ber=1e-3)).findings)["limit"]


def night(rounds=(1, 2, 3), late=None, **changes):
    """Two amplitudes, 20 dB apart; from round 2 on, ``late`` replaces some figures."""
    rng = np.random.default_rng(0)
    rows = []
    for number in rounds:
        for volts in (0.1, 1.0):
            own = {"loss_db": 0, "noise_db": -70, "errors": 2} | changes
            own |= late if late and number > 1 else {}
            level_db = 20 * np.log10(volts) - own.pop("loss_db") + rng.normal(0, 0.3)
            labels = {"point_volts": volts, "point_round": number, "source": f"{number}-{volts}"}
            rows.append(row(level_db=level_db, **labels, **own))
    return rows


CHANGES = [
    ({}, None, ""),
    ({"loss_db": 1.5, "errors": 9}, None, ""),
    ({"loss_db": 6}, "level_drift", "The received level fell by"),
    ({"noise_db": -66}, "noise_drift", "rose by 4.0 dB"),
    ({"snr_db": 19.0}, "level_drift", "The SNR fell by 6.0 dB"),
    ({"errors": 200}, "error_drift", "from 2.0e-4 to 0.020"),
]


@pytest.mark.parametrize(("change", "kind", "words"), CHANGES)
def test_drift_between_rounds_and_between_runs(change, kind, words):
    runs = [assessed(night([1]), name="monday"), assessed(night([1], **change), name="friday")]
    rounds, nights = seen(assessed(night(late=change)).findings), seen(drift_between(runs))
    assert list(rounds) == list(nights) == [kind] * bool(kind)
    if kind:
        assert words in rounds[kind] and "from round 1 to round" in rounds[kind]
        assert words in nights[kind] and "from run monday to run friday" in nights[kind]


def test_one_hydrophones_loss_is_drift_but_another_receivers_errors_are_not():
    def run(name, volts, errors, doppler):
        levels = {"hydrophone1.level_v": 1.0, "hydrophone2.level_v": volts}
        return assessed([row(errors=errors) | levels], name=name, doppler=doppler)

    found = seen(drift_between([run("a", 0.2, 0, "auto"), run("b", 0.1, 500, "off")]))
    assert found == {
        "level_drift": "The received level at hydrophone 2 fell by 6.0 dB from run a to run b."
    }
    found = seen(drift_between([run("a", 0.2, 0, "auto"), run("b", 0.0, 0, "auto")]))
    assert "hydrophone 2 fell to nothing" in found["level_drift"]


def test_a_point_missing_from_a_round_is_found_whether_or_not_it_has_a_row():
    rows = night()
    labels = {"point_volts": 1.0, "point_round": 2, "source": "y"}
    del rows[3]
    for extra, kinds in [
        ([], {"absent_point"}),
        ([lost("missed", **labels)], {"absent_point", "late"}),
        ([lost("pending", **labels)], {"unfinished"}),
    ]:
        found = seen(assessed(rows + extra).findings)
        assert found.keys() == kinds
        assert "unfinished" in kinds or "round 2 at volts = 1." in found["absent_point"]
    assert "2 places" in seen(assessed(night([1, 3])).findings)["absent_point"]


def test_shots_not_yet_taken_are_not_missed_but_pass_no_limit():
    run = assessed([row(point_k=1), lost("pending", point_k=2, source="y")], Limits(max_ber=0.1))
    assert (run.counts.inputs, run.counts.missed) == (1, 0)
    assert run.checks["reason"][1] == "1 shot not yet taken"


@pytest.mark.parametrize(
    ("name", "differential", "snr_db"),
    [("bpsk", False, 4.3), ("qpsk", False, 7.3), ("16qam", False, 13.9), ("bpsk", True, 5.9)],
)
def test_low_snr_is_where_the_textbook_curves_reach_one_percent(name, differential, snr_db):
    frame = Frame(scheme="coherent", constellation=name, pilot_spacing=4, seed=1)
    assert low_snr_db(frame.alphabet.points, differential) == pytest.approx(snr_db, abs=0.1)


def test_any_mix_of_statuses_adds_up_and_can_be_reported():
    rng = np.random.default_rng(0)
    for _ in range(25):
        statuses, rows = rng.choice(list(Status), rng.integers(1, 4)), []
        labels = rng.choice(["description", "point_round", "point_k"], rng.integers(4), False)
        for number in range(rng.integers(1, 8)):
            status, own = str(rng.choice(statuses)), {"source": f"{number}.h5"}
            own |= {str(name): int(rng.integers(1, 3)) for name in labels}
            if status in ("ok", "no_preamble", "no_postamble", "mismatch", "ambiguous"):
                rows.append(row(errors=int(rng.integers(99)), status=status, **own))
            else:
                whole = status in ("no_frame", "unreadable", "failed", "missed", "pending")
                rows.append(lost(status, frame=None if whole else 0, **own))
        run = assessed(rows, Limits(0, 1e-3, max_per=0.5), "a")
        total, counts = run.summary.sum(numeric_only=True), run.counts
        assert total["frames"] == total["decoded"] + total["missed"] + total["mismatched"]
        assert (total["decoded"], total["missed"]) == (counts.decoded, counts.missed)
        assert ("limit" in seen(run.findings)) == ("FAILED" in terminal_text(run))
        assert drift_between([run, assessed(rows, name="b")]) == []
