"""Slots, time zones, and what becomes of a round whose time has passed."""

import json
from datetime import UTC, datetime, timedelta

import pytest
from support.campaign import FakeClock, metadata, tables

from tankbench.datasets.formats import open_recording
from tankbench.hil.campaign import dry_run, run_campaign
from tankbench.hil.campaign.config.schedule import Schedule
from tankbench.instruments.emulator import EmulatedBench
from tankbench.processing.errors import ConfigError

NOON = datetime(2031, 3, 1, 12, tzinfo=UTC)
HOUR = timedelta(hours=1)
HOURLY = {"start": NOON, "interval_s": 3600, "count": 4}


def openings(**settings):
    return [f"{slot.opens:%d %H:%M}" for slot in Schedule(**settings).slots(NOON)]


def test_days_follow_the_wall_clock_and_seconds_do_not():
    # Norway goes from UTC+1 to UTC+2 on 30 March 2031.
    oslo = {"start": datetime(2031, 3, 29, 22), "timezone": "Europe/Oslo", "count": 3}
    assert openings(**oslo, interval_days=1) == ["29 21:00", "30 20:00", "31 20:00"]
    assert openings(**oslo, interval_s=86_400) == ["29 21:00", "30 21:00", "31 21:00"]


def test_the_hour_that_occurs_twice_gets_its_own_round():
    night = {"start": datetime(2031, 10, 26, 1), "end": datetime(2031, 10, 26, 4)}
    found = openings(**night, timezone="Europe/Oslo", interval_s=3600)
    assert found == ["25 23:00", "26 00:00", "26 01:00", "26 02:00"]


def test_a_daily_time_that_is_skipped_still_fires_once():
    oslo = {"start": datetime(2031, 3, 29, 2, 30), "timezone": "Europe/Oslo", "count": 3}
    assert openings(**oslo, interval_days=1) == ["29 01:30", "30 01:30", "31 00:30"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"start": datetime(2031, 1, 1)}, "no time zone"),
        ({"timezone": "europe/olso"}, "Did you mean 'Europe/Oslo'"),
        ({"timezone": "../x"}, "is unknown"),
        ({"start": datetime(2031, 3, 30, 2, 30), "timezone": "Europe/Oslo"}, "twice or not at all"),
        ({"end": datetime(2031, 10, 26, 2, 30), "timezone": "Europe/Oslo"}, "twice or not at all"),
        ({"start": NOON, "end": NOON}, "not after start"),
        ({"interval_s": 60}, "needs count or end"),
        ({"count": 2}, "needs interval_s"),
        ({"interval_s": 1, "end": NOON + 100 * HOUR}, "more than 100000 rounds"),
    ],
)
def test_unclear_schedules_are_refused(settings, message):
    with pytest.raises(ConfigError, match=message):
        Schedule(**settings).slots(NOON)


def start_times(result):
    times = []
    for path in result.captures:
        with open_recording(path) as capture:
            times.append(round((capture.start_utc - NOON) / HOUR, 2))
    return times


def test_rounds_fire_on_time_with_the_output_off_in_between(tmp_path, monkeypatch):
    clock, waits = FakeClock(monkeypatch, NOON - HOUR), []
    with EmulatedBench() as bench:
        clock.on_wait = lambda: waits.append(bench.output_on)
        result = run_campaign(tables(bench, schedule=HOURLY), tmp_path, process=False)
    assert start_times(result) == [0, 1, 2, 3]
    assert [metadata(path)["point"]["round"] for path in result.captures] == [1, 2, 3, 4]
    assert waits == [False] * 4


def interrupted_after_the_first_round(tmp_path, monkeypatch, schedule):
    def stop():
        raise KeyboardInterrupt

    clock, campaign = FakeClock(monkeypatch, NOON), tables(schedule=schedule)
    clock.on_wait = stop
    with pytest.raises(KeyboardInterrupt):
        run_campaign(campaign, tmp_path, process=False)
    assert json.loads((tmp_path / "status.json").read_text())["state"] == "aborted"
    clock.now, clock.on_wait = NOON + 2.5 * HOUR, lambda: None
    return campaign


@pytest.mark.parametrize("schedule", [HOURLY, {"interval_s": 3600, "count": 4}])
def test_a_missed_round_is_reported_and_never_counts_as_done(tmp_path, monkeypatch, schedule):
    campaign = interrupted_after_the_first_round(tmp_path, monkeypatch, schedule)
    for _ in range(2):
        result = run_campaign(campaign, tmp_path, report=False, workers=1)
        assert start_times(result) == [0, 2.5, 3]
        rows = result.results.table.sort_values("point.round")
        assert list(rows["status"]) == ["ok", "missed", "ok", "ok"]
        assert result.failed
        assert "1 shot missed" in result.problems[0]


def test_missed_rounds_can_be_made_up(tmp_path, monkeypatch):
    campaign = interrupted_after_the_first_round(tmp_path, monkeypatch, HOURLY | {"missed": "late"})
    result = run_campaign(campaign, tmp_path, process=False)
    assert start_times(result) == [0, 2.5, 2.5, 3]
    assert not result.failed


def test_a_shot_whose_set_up_outlasts_the_end_is_missed_and_not_failed(tmp_path, monkeypatch):
    FakeClock(monkeypatch, NOON)
    box = {"name": "box", "address": "emulated", "max_gain": 1, "settle_s": 2400}
    wiring = {"extra": [box], "range_v": 1}
    campaign = tables(wiring=wiring, schedule={"end": NOON + HOUR}, campaign={"repeats": 3})
    result = run_campaign(campaign, tmp_path, process=False)
    assert [reason[:6] for reason in result.missing.values()] == ["missed"] * 2


def test_no_shot_begins_after_the_end_and_the_pause_is_kept(tmp_path, monkeypatch):
    FakeClock(monkeypatch, NOON)
    campaign = tables(schedule={"end": NOON + HOUR}, campaign={"repeats": 5, "pause_s": 1440})
    assert "may be missed" in dry_run(campaign, offline=True).problems[0]
    result = run_campaign(campaign, tmp_path, process=False)
    assert start_times(result) == [0, 0.4, 0.8]
    assert [reason[:6] for reason in result.missing.values()] == ["missed"] * 2


def test_a_schedule_that_is_over_is_refused(tmp_path, monkeypatch):
    FakeClock(monkeypatch, NOON + 4 * HOUR)
    with pytest.raises(ConfigError, match="was over at 2031-03-01 16:00"):
        run_campaign(tables(schedule=HOURLY), tmp_path / "out")
    assert not (tmp_path / "out").exists()
