"""A bench that goes away, on a clock that moves only in waits."""

import json
from datetime import UTC, datetime, timedelta

import pytest
from support.campaign import FakeClock, tables

from tankbench.datasets.formats import open_recording
from tankbench.hil.campaign import run_campaign
from tankbench.hil.campaign.status import campaign_status
from tankbench.instruments.emulator import EmulatedBench
from tankbench.instruments.errors import LinkError

NOON = datetime(2031, 3, 1, 12, tzinfo=UTC)
FIXED = {"range_v": 1}  # one firing a shot


class Outages:
    """Unplugs the bench at some of its firings, with the output on, for so many seconds each."""

    def __init__(self, monkeypatch, seconds_at, *instruments, reboot=True):
        self.clock, self.back_at, self.waits = FakeClock(monkeypatch, NOON), None, []
        self.clock.on_wait = self._wait

        def on_event(event):
            if event.kind == "shot" and self.bench.shots in seconds_at:
                self.back_at = self.clock.now + timedelta(seconds=seconds_at[self.bench.shots])
                self.bench.unplug(*instruments, reboot=reboot)

        self.bench = EmulatedBench(on_event=on_event)

    def _wait(self):
        self.waits.append((self.clock.now, self.bench.output_on))
        if self.back_at and self.clock.now >= self.back_at:
            self.bench.plug_in()


def seconds(result):
    times = []
    for path in result.captures:
        with open_recording(path) as capture:
            times.append(round((capture.start_utc - NOON).total_seconds()))
    return times


@pytest.mark.parametrize(
    ("instruments", "reboot"), [((), True), (("digitizer",), False), (("generator",), False)]
)
def test_a_schedule_through_two_one_minute_outages_ends_with_every_shot(
    tmp_path, monkeypatch, instruments, reboot
):
    outages = Outages(monkeypatch, {2: 60, 5: 60}, *instruments, reboot=reboot)
    with outages.bench as bench:
        changes = {"schedule": {"interval_s": 300, "count": 2}, "campaign": {"retries": 0}}
        campaign = tables(bench, FIXED, sweep={"frame.seed": [1, 2, 3]}, **changes)
        result = run_campaign(campaign, tmp_path, report=False, workers=1)
        assert not bench.output_on
    assert list(result.results.table["bit_errors"]) == [0] * 6
    assert not result.failed
    assert 360 < seconds(result)[-1] <= 380
    # Only a generator that is cut off in mid-shot cannot be switched off.
    assert any(on for _, on in outages.waits) == (instruments == ("generator",))
    log = (tmp_path / "campaign.log").read_text(encoding="utf-8")
    assert log.count("Paused with") == log.count("The bench is back") == 2


def test_the_wait_has_a_limit_and_the_rest_is_fired_on_a_resume(tmp_path, monkeypatch):
    outages, seen = Outages(monkeypatch, {2: 900}), []
    outages.clock.on_wait = lambda: (outages._wait(), seen.append(campaign_status(tmp_path)[0]))
    with outages.bench as bench:
        campaign = tables(bench, FIXED, campaign={"repeats": 4})
        result = run_campaign(campaign, tmp_path, process=False)
        assert outages.clock.now - NOON == timedelta(minutes=10)
        assert ["out of reach for 10 min" in why for why in result.missing.values()] == [True] * 3
        assert json.loads((tmp_path / "status.json").read_text())["state"] == "stopped"
        assert "running. Paused with the output" in seen[-1]
        assert "until 2031-03-01 12:10:00 UTC" in seen[-1]
        # The bench is still away when the run is resumed, and is waited for again.
        assert len(run_campaign(campaign, tmp_path, process=False).captures) == 4
    assert [(at - NOON).seconds for at, _ in outages.waits[:7]] == [0, 1, 3, 7, 15, 25, 35]


@pytest.mark.parametrize(("away_s", "lost"), [(80, 0), (140, 1)])
def test_in_a_schedule_the_wait_lasts_until_the_rounds_end(tmp_path, monkeypatch, away_s, lost):
    with Outages(monkeypatch, {1: away_s}).bench as bench:
        schedule = {"interval_s": 120, "count": 2}
        campaign = tables(bench, FIXED, schedule=schedule, campaign={"outage_s": 30})
        result = run_campaign(campaign, tmp_path, process=False)
    assert [why[:6] for why in result.missing.values()] == ["failed"] * lost
    assert seconds(result) == pytest.approx([150] if lost else [90, 120], abs=10)


def test_a_failed_shot_is_tried_again_while_its_round_is_open(tmp_path, monkeypatch):
    def cable(sent, _):
        if clock.now < NOON + timedelta(seconds=12):
            raise ValueError("the trigger cable is out")
        return sent

    clock = FakeClock(monkeypatch, NOON)
    with EmulatedBench(channel=cable) as bench:
        changes = {"schedule": {"interval_s": 600, "count": 1}, "campaign": {"retries": 0}}
        campaign = tables(bench, FIXED | {"timeout_s": 0.5}, **changes)
        assert seconds(run_campaign(campaign, tmp_path, process=False)) == [15]


def test_a_bench_that_has_never_answered_is_not_waited_for(tmp_path, monkeypatch):
    clock = FakeClock(monkeypatch, NOON)
    with EmulatedBench() as bench:
        bench.unplug()
        with pytest.raises(LinkError):
            run_campaign(tables(bench), tmp_path)
    assert clock.now - NOON < timedelta(seconds=5)


def test_a_new_schedule_waits_for_the_bench_only_if_a_round_is_due(tmp_path, monkeypatch):
    outages = Outages(monkeypatch, {})
    outages.back_at = NOON + timedelta(seconds=90)
    with outages.bench as bench:
        bench.unplug()
        with pytest.raises(LinkError):
            run_campaign(tables(bench, schedule={"start": NOON + timedelta(hours=1)}), tmp_path)
        assert "0 of 1 captured\nError:" in campaign_status(tmp_path)[0]
        campaign = tables(bench, FIXED, schedule={"start": NOON + timedelta(minutes=1)})
        (at_s,) = seconds(run_campaign(campaign, tmp_path, process=False))
    assert 90 <= at_s <= 110


@pytest.mark.parametrize(
    ("missed", "times_s"), [("skip", [0, 215, 300]), ("late", [0, 215, 215, 300])]
)
def test_a_schedule_that_is_resumed_in_an_outage_keeps_its_later_rounds(
    tmp_path, monkeypatch, missed, times_s
):
    def stop():
        raise KeyboardInterrupt

    outages = Outages(monkeypatch, {})
    schedule = {"interval_s": 100, "count": 4, "missed": missed}
    with outages.bench as bench:
        campaign = tables(bench, FIXED, schedule=schedule, campaign={"outage_s": 30})
        outages.clock.on_wait = stop
        with pytest.raises(KeyboardInterrupt):
            run_campaign(campaign, tmp_path)
        bench.unplug()
        outages.clock.on_wait, outages.back_at = outages._wait, NOON + timedelta(seconds=200)
        assert seconds(run_campaign(campaign, tmp_path, process=False)) == times_s
    # For all that the second run knows, the first was killed in mid-shot.
    assert "Paused with the output possibly on" in (tmp_path / "campaign.log").read_text("utf-8")


def test_a_late_round_that_an_outage_cost_is_made_up_at_the_end(tmp_path, monkeypatch):
    with Outages(monkeypatch, {1: 40}).bench as bench:
        schedule = {"interval_s": 10, "count": 2, "missed": "late"}
        campaign = tables(bench, FIXED, schedule=schedule, campaign={"outage_s": 30})
        assert not run_campaign(campaign, tmp_path, process=False).missing


@pytest.mark.parametrize("identify", [True, False])
def test_a_restart_between_two_shots_costs_no_firing_and_no_setting(
    tmp_path, monkeypatch, identify
):
    def restart():
        bench.unplug(reboot=True)
        bench.plug_in()

    FakeClock(monkeypatch, NOON).on_wait = restart
    with EmulatedBench() as bench:
        # With no error queue to ask, a command into a dead connection seems to have been sent.
        box = {"name": "box", "address": bench.box_resource, "max_gain": 1, "error_query": ""}
        box |= {"identify": identify, "setup": ["ATT 20"]}
        schedule = {"interval_s": 10, "count": 2}
        campaign = tables(bench, FIXED | {"extra": [box]}, schedule=schedule)
        assert seconds(run_campaign(campaign, tmp_path, process=False)) == [0, 10]
        assert (bench.shots, bench.commands("box").count("ATT 20")) == (2, 2)
    assert "failed" not in (tmp_path / "campaign.log").read_text("utf-8")
