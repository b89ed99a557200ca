"""What a folder holds of a campaign, and whether that campaign may go on there or extend it."""

import dataclasses
import json
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from tankbench.datasets.capture import verify_capture
from tankbench.datasets.formats import open_recording
from tankbench.processing.errors import ConfigError, InputError, NewerFormatError

from ...log import Log
from ...nested import table_at
from ...readings.provenance import harmless
from .. import clock
from ..config import fingerprint
from ..config.campaign import Campaign, Place, Shot
from ..config.loader import load_tables
from ..config.schedule import Slot
from .folder import Folder

_ELSEWHERE = "or give another --out"


@dataclass(frozen=True)
class Resumption:
    """Where a campaign stands in a folder.

    Attributes
    ----------
    campaign
        With its points numbered as the folder's captures have them.
    launched
        When it was first started there, or None if it is new.
    captured
        The ``levels`` in each whole capture, by name.
    not_due
        The names of shots that were added to a round after it had closed.
    """

    campaign: Campaign
    launched: datetime | None = None
    captured: dict[str, Any] = dataclasses.field(default_factory=dict)
    not_due: frozenset[str] = frozenset()

    def rounds(self, launched: datetime) -> list[tuple[Slot, list[Shot]]]:
        """Each round's slot, and the shots that are due in it."""
        return [
            (slot, [shot for shot in shots if shot.name not in self.not_due])
            for slot, shots in self.campaign.rounds(launched)
        ]


class _Capture(NamedTuple):
    """What a whole capture says of its place; ``number`` is the point's in the file's name."""

    path: Path
    number: int
    shot: Any
    point: str
    digest: str
    tables: Mapping[str, Any]
    command: str
    levels: Any


def resume(
    campaign: Campaign, folder: Folder, log: Log | None, accept_changes: bool, extend: bool
) -> Resumption:
    """Verify the folder's captures, and refuse a campaign that is not theirs.

    With a log, damaged captures are set aside; without one, nothing is changed.
    """
    note = folder.note()
    same = note.get("digest") in campaign.digests
    accepted = []
    if "facts" in note and folder.capture_files():
        accepted = _compare(campaign, folder, note, accept_changes, extend)
    captures = _whole_captures(folder, log)
    if not captures and not same:
        return Resumption(campaign)
    # If some captures bear this campaign's digest, the others may be from before it was extended.
    extended = extend or same or any(one.digest in campaign.digests for one in captures)
    launched = datetime.fromisoformat(note["launched"]) if "launched" in note else None
    earlier = []
    for capture in {one.digest: one for one in captures}.values():
        if capture.digest not in campaign.digests:
            before = _before_extension(campaign, capture.tables) if extended else campaign
            if capture.digest not in before.digests:
                raise _foreign(capture)
            _refuse_loss(campaign, before, launched or clock.now())
            earlier.append(before)
    campaign = _renumbered(campaign, captures, earlier)
    points = {point.number: _identity(point.labels) for point in campaign.points}
    for capture in captures:
        own = capture.path.name, points.get(capture.number), campaign.command
        if (capture.shot, capture.point, capture.command) != own:
            raise _foreign(capture)
    not_due = frozenset(note.get("not_due", ()))
    if launched and campaign.bench and earlier and not same:
        not_due |= _added_too_late(campaign, earlier, launched)
    if log:
        for change in accepted:
            log.say(f"Accepted: {change}.")
    levels = {capture.path.name: capture.levels for capture in captures}
    return Resumption(campaign, launched, levels, not_due - levels.keys())


def _foreign(capture: _Capture) -> ConfigError:
    return ConfigError(
        f"{capture.path} is from another campaign or point, or a file that the campaign names has "
        f"changed since. Undo that or move the capture away, {_ELSEWHERE}."
    )


def _compare(
    campaign: Campaign, folder: Folder, note: Mapping[str, Any], accept_changes: bool, extend: bool
) -> list[str]:
    """Refuse changes that were not asked for, and return the others in words."""
    if note.get("command") != campaign.command:
        raise ConfigError(
            f"{folder.path} holds the captures of 'tankbench {note.get('command')}'; give "
            "another --out."
        )
    changes = fingerprint.changes(note["facts"], campaign.facts)
    flags = set()
    for key in changes:
        if fingerprint.extendable(key):
            flags |= set() if extend else {"--extend"}
        elif harmless(key):
            flags |= set() if accept_changes else {"--accept-changes"}
        else:
            flags.add("")
    if "--extend" in flags and not _only_adds(campaign, folder, note):
        flags.add("")
    if flags:
        raise ConfigError(
            f"{campaign.source} has changed since the campaign in {folder.path} began:\n"
            + "".join(f"  {change}\n" for change in changes.values())
            + f"Undo that to resume, {_ELSEWHERE} for the new campaign."
            + f" To keep the captures and go on, add {' and '.join(sorted(flags))}." * all(flags)
        )
    return list(changes.values())


def _only_adds(campaign: Campaign, folder: Folder, note: Mapping[str, Any]) -> bool:
    """Whether ``--extend`` would accept the campaign, so that it is worth advising."""
    launched = datetime.fromisoformat(note["launched"]) if "launched" in note else clock.now()
    try:
        with open_recording(folder.capture_files()[-1]) as capture:
            tables = table_at(capture.metadata, "campaign", "tables")
        _refuse_loss(campaign, _before_extension(campaign, tables), launched)
    except ConfigError:
        return False
    except InputError:
        pass  # a damaged capture says nothing against it
    return True


def _whole_captures(folder: Folder, log: Log | None) -> list[_Capture]:
    found = []
    tables: dict[str, Mapping[str, Any]] = {}  # one copy for all captures that share them
    for path in folder.capture_files():
        try:
            verify_capture(path)
            with open_recording(path) as capture:
                metadata = capture.metadata
        except NewerFormatError as error:
            raise ConfigError(f"{error} The campaign cannot be resumed until then.") from None
        except InputError as error:
            # One that may not be opened (a virus scanner, another owner) is not damaged.
            path.open("rb").close()
            if log:
                log.say(f"{error} It is set aside as {folder.set_aside(path)}.")
            continue
        own, place = table_at(metadata, "campaign"), Place.parse(path.name)
        assert place is not None
        digest = str(own.get("digest"))
        found.append(
            _Capture(
                path,
                place.point,
                own.get("shot"),
                _identity(table_at(metadata, "point")),
                digest,
                tables.setdefault(digest, table_at(own, "tables")),
                "run" if "instruments" in metadata else "simulate",
                metadata.get("levels"),
            )
        )
    return found


def _identity(labels: Mapping[str, Any]) -> str:
    """The same text for the same swept values, however they were typed."""

    def value(cell: Any) -> Any:
        try:
            return json.loads(cell) if isinstance(cell, str) and cell[:1] in "[{" else cell
        except ValueError:
            return cell

    swept = {key: value(cell) for key, cell in labels.items() if "." in key}
    return json.dumps(fingerprint.plain(swept))


def _before_extension(campaign: Campaign, stored: Mapping[str, Any]) -> Campaign:
    """Today's campaign and files, with the sweep, repeats and rounds of the ``stored`` tables."""
    tables = {name: dict(table) for name, table in campaign.tables.items()}
    tables["sweep"] = dict(table_at(stored, "sweep"))
    for name, key in [("campaign", "repeats"), ("schedule", "count"), ("schedule", "end")]:
        typed = tables.setdefault(name, {}).pop(key, None)
        if (value := table_at(stored, name).get(key)) is not None:
            as_time = key == "end" and not isinstance(typed, str)  # JSON has made text of it
            tables[name][key] = datetime.fromisoformat(value) if as_time else value
    where = f"{campaign.source}, with the sweep that its captures were made with,"
    return load_tables(tables, where, campaign.folder, simulated=campaign.bench is None)


def _refuse_loss(campaign: Campaign, before: Campaign, launched: datetime) -> None:
    """An extension may only add."""
    kept = Counter(_identity(point.labels) for point in campaign.points)
    lost = Counter(_identity(point.labels) for point in before.points) - kept
    rounds, rounds_before = (len(each.schedule.slots(launched)) for each in (campaign, before))
    if campaign.points[0].swept.keys() != before.points[0].swept.keys():
        reason = "the sweep has other keys, which the captures are not labelled with"
    elif lost:
        gone = next(point for point in before.points if _identity(point.labels) in lost)
        reason = f"the sweep no longer has {gone}"
    elif campaign.options.repeats < before.options.repeats:
        reason = f"repeats was {before.options.repeats} and is now lower"
    elif campaign.bench and rounds < rounds_before:
        reason = f"the schedule had {rounds_before} rounds and now has fewer"
    elif campaign.bench and rounds > rounds_before == 1:
        reason = "the captures of a single round are not labelled with its number"
    else:
        return
    raise ConfigError(
        f"{campaign.source} does not extend the folder's campaign: {reason}. --extend can add "
        f"repeats, rounds, and values to the keys that are swept. Undo the rest, {_ELSEWHERE}."
    )


def _renumbered(campaign: Campaign, captures: list[_Capture], earlier: list[Campaign]) -> Campaign:
    """Points that have captures keep their numbers; the others take the rest, the oldest first."""
    taken = defaultdict(list)
    for number, point in sorted({one.number: one.point for one in captures}.items(), reverse=True):
        taken[point].append(number)
    identities = [_identity(point.labels) for point in campaign.points]
    numbers = {n: taken[point].pop() for n, point in enumerate(identities) if taken[point]}
    known = [{_identity(point.labels) for point in before.points} for before in earlier]
    rest = [n for n in range(len(identities)) if n not in numbers]
    rest.sort(key=lambda n: sum(identities[n] not in points for points in known))
    free = sorted(set(range(1, len(identities) + 1)) - set(numbers.values()))
    numbers |= zip(rest, free, strict=False)
    points = (dataclasses.replace(p, number=numbers[n]) for n, p in enumerate(campaign.points))
    return dataclasses.replace(campaign, points=tuple(points))


def _added_too_late(campaign: Campaign, earlier: list[Campaign], launched: datetime) -> set[str]:
    """The new shots of rounds that have closed. They were never due, and so are not missed."""

    def key(shot: Shot) -> tuple[str, int, int | None]:
        return _identity(shot.point.labels), shot.repeat, shot.round

    old = {key(shot) for before in earlier for _, due in before.rounds(launched) for shot in due}
    new = [(slot, s) for slot, due in campaign.rounds(launched) for s in due if key(s) not in old]
    late = {shot.name for slot, shot in new if slot.closed(clock.now())}
    if late and len(late) == len(new):
        raise ConfigError(
            f"{campaign.source} [schedule]: every round has closed, so the added shots cannot be "
            f"fired. Raise count or end as well, {_ELSEWHERE}."
        )
    return late
