"""Limits, their JUnit file, and the choice of a winner."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from support.report import lost, row

from tankbench.datasets.parsing.toml_tables import from_table
from tankbench.hil.report.publish import publish
from tankbench.hil.results import Limits, check_limits, summarise
from tankbench.hil.results.tables.ranking import rank
from tankbench.processing.errors import ConfigError


def judged(rows, **limits):
    return check_limits(summarise(pd.DataFrame(rows)), Limits(**limits))


def test_each_point_is_judged_alone():
    rows = [row(point_snr=10, errors=15), row(point_snr=20), row(point_snr=30, errors=10)]
    checks = judged(rows, max_ber=1e-3)
    assert list(checks["passed"]) == [False, True, True]
    assert checks["reason"][0] == "BER 1.5e-3 is above the limit of 0.001"


def test_only_the_named_methods_must_pass():
    rows = [row("a", mse_db=-5), row("b", mse_db=-25)]
    assert list(judged(rows, max_mse_db=-20)["passed"]) == [False, True]
    assert list(judged(rows, max_mse_db=-20, methods="b")["passed"]) == [True]


def test_zero_is_a_limit():
    assert list(judged([row("a"), row("b", errors=1)], max_ber=0)["passed"]) == [True, False]
    assert not judged([row(mse_db=0.01)], max_mse_db=0)["passed"].any()


def test_a_narrow_failure_is_not_rounded_onto_the_limit():
    assert "-14.96 dB is above" in judged([row(mse_db=-14.96)], max_mse_db=-15)["reason"][0]


@pytest.mark.parametrize(
    ("rows", "methods", "why"),
    [
        ([row(), lost("truncated", frame=1)], (), "1 of 2 frames missed"),
        ([row(point_repeat=1), lost("no_frame", point_repeat=2)], (), "1 of 2 frames missed"),
        ([row(), lost("method_error", frame=1)], (), "missed"),
        ([lost("failed", point_snr=3)], (), "missed"),
        ([row(), lost("unreadable", source="y.wav")], (), "could not be read"),
        ([lost("no_frame")], (), "no frame was found"),
        ([row(), row(frame=1, bits=0, mse_db=np.nan)], (), "payload of 1 frame is unknown"),
        ([row()], ("typo",), "was not run"),
    ],
)
def test_no_limit_passes_for_lack_of_data(rows, methods, why):
    checks = judged(rows, max_ber=1, max_mse_db=100, methods=methods)
    assert list(checks["passed"]) == [False, False]
    assert all(why in reason for reason in checks["reason"])


def test_no_limit_passes_on_an_empty_table():
    checks = check_limits(summarise(pd.DataFrame([row(point_k=1)])[:0]), Limits(max_ber=1))
    assert list(checks["passed"]) == [False]


@pytest.mark.parametrize(
    ("table", "word"),
    [
        ({"max_ber": 5}, "from 0 to 1"),
        ({"max_mse_db": float("inf")}, "max_mse_db"),
        ({"max_bre": 0.1}, "max_ber"),
        ({"methods": ["psfft"]}, "no limit"),
    ],
)
def test_a_wrong_limit_is_refused(table, word):
    with pytest.raises(ConfigError, match=word):
        from_table(Limits, table, "[limits]")


def test_junit_tells_failures_from_errors_and_keeps_any_name(tmp_path):
    name = '<b a="1">&\x01\ufffe'
    rows = [row(point_site=name, errors=99), row(point_site="lake")]
    rows.append(lost("failed", point_site="sea", source=name, note="no\x00trigger"))
    table, junit = pd.DataFrame(rows), tmp_path / "ci" / "limits.xml"
    outcome = publish(
        tmp_path, table, {}, None, limits=Limits(max_ber=1e-3), report=False, junit=junit
    )
    suite = ElementTree.parse(junit).find("testsuite")
    assert outcome.limits_failed
    assert [suite.get(key) for key in ("tests", "failures", "errors")] == ["4", "2", "1"]
    assert [[part.tag for part in case] for case in suite] == [
        ["failure"],
        ["system-out"],
        ["failure"],
        ["error"],
    ]
    assert suite[0].get("name") == r'a at site = <b a="1">&\x01\ufffe'
    assert outcome.text.replace("\n", "").isprintable()


def contest(**methods):
    """Each method's frames as (errors, MSE), or None where it failed."""
    return rank(
        pd.DataFrame(
            row(name, *score, frame=i) if score else lost("method_error", name, frame=i)
            for name, scores in methods.items()
            for i, score in enumerate(scores)
        )
    )


def test_ber_decides_before_mse():
    ranking = contest(shrunk=[(200, -20)] * 3, sound=[(20, -15)] * 3)
    assert ranking.winner == "sound"
    assert "Fewest bit errors" in ranking.reason


def test_mse_decides_where_there_are_no_errors():
    ranking = contest(a=[(0, -20), (0, -21)], b=[(0, -24), (0, -25.1)])
    assert ranking.winner == "b"
    assert "Ahead of a on MSE" in ranking.reason


def test_a_tie_on_errors_does_not_deny_a_difference_in_mse():
    ranking = contest(a=[(10, -15)], b=[(11, -19)])
    assert ranking.winner is None
    assert "though b has a lower MSE" in ranking.reason


def test_equal_methods_seldom_get_a_winner():
    rng = np.random.default_rng(0)

    def frames(rates):
        return [(rng.poisson(rate * rng.gamma(4, 0.25)), rng.normal(-15, 1)) for rate in rates]

    rankings = [contest(a=frames(r), b=frames(r)) for r in rng.gamma(2, 50, (100, 8))]
    ties = [ranking for ranking in rankings if ranking.winner is None]
    assert len(ties) >= 88
    assert all("cannot be told apart" in ranking.reason for ranking in ties)


def test_one_very_bad_frame_does_not_hide_a_steady_lead():
    behind = [(0, -24), (0, -23), (0, -24), (3, -20), (0, -23.5), (0, -22), (9, -18), (4000, 9)]
    assert contest(ahead=[(0, -27)] * 8, behind=behind).winner == "ahead"


def test_a_decibel_on_a_few_symbols_is_no_win():
    for bits, winner in [(50, None), (10_000, "a")]:
        rows = [row("a", mse_db=-6, bits=bits), row("b", mse_db=-5, bits=bits)]
        assert rank(pd.DataFrame(rows)).winner == winner


def test_a_gain_at_one_swept_point_is_a_win():
    errors = {"a": [0, 0, 0, 0, 0, 0], "b": [0, 0, 0, 0, 2000, 2200]}
    rows = [row(m, e[i], frame=i, point_speed=i // 2) for m, e in errors.items() for i in range(6)]
    assert rank(pd.DataFrame(rows)).winner == "a"


def test_no_method_wins_by_failing_on_the_hard_frames():
    ranking = contest(quitter=[(0, -25)] * 4 + [None] * 6, steady=[(0, -20)] * 4 + [(90, -9)] * 6)
    assert ranking.winner == "steady"
    assert "guesses" in ranking.reason


def test_there_is_no_winner_among_guesses_or_without_a_payload():
    assert contest(a=[(4500, 3)], b=[(5000, 9)]).winner is None
    blind = {"bits": 0, "mse_db": np.nan, "decision_mse_db": -9.0}
    ranking = rank(pd.DataFrame([row("a", pilot_ber=0.1, **blind), row("b", **blind)]))
    assert ranking.winner is None
    assert "payload is unknown" in ranking.reason
    assert "b looks best" in ranking.reason
