"""A run with all that is concluded from it, each part worked out when first asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..text import counted
from .findings.catalogue import Finding
from .findings.drift import absent_points, drift_findings
from .findings.limits import limit_findings
from .findings.losses import losses
from .findings.signal import signal_findings
from .limits.checks import check_limits
from .limits.settings import Limits
from .snapshots.examples import Examples
from .tables import rows
from .tables.columns import NOT_CAPTURED, POOR_BER, Status
from .tables.ranking import Ranking, rank
from .tables.summary import summarise


@dataclass(frozen=True)
class Counts:
    """Frames, whatever the method: ``decoded`` by at least one, ``missed`` by all.

    ``mismatched`` ones are neither. ``poor`` ones are decoded, but with a high BER by every method.
    """

    inputs: int
    found: int
    decoded: int
    missed: int
    mismatched: int = 0
    poor: int = 0

    @property
    def grade(self) -> str:
        """'good' only if every frame was decoded well; else 'warn', or 'bad' if none was."""
        if self.decoded == self.poor:
            return "bad"
        return "warn" if self.missed or self.mismatched or self.poor else "good"

    def __str__(self) -> str:
        poor = f" ({self.poor:,} with a BER of {POOR_BER} or more)" * bool(self.poor)
        return (
            f"{counted(self.found, 'frame')} found in {counted(self.inputs, 'input')}: "
            f"{self.decoded:,} decoded{poor}, {self.missed:,} missed"
            + f", {self.mismatched:,} not as described" * bool(self.mismatched)
            + "."
        )


@dataclass
class Assessment:
    """``table`` is frames.csv, and ``run`` is run.json. ``by_count`` is by-hydrophones.csv."""

    name: str
    table: pd.DataFrame
    run: Mapping[str, Any]
    limits: Limits | None = None
    examples: Examples = field(default_factory=Examples)
    by_count: pd.DataFrame | None = None

    @cached_property
    def summary(self) -> pd.DataFrame:
        """By swept point and method."""
        return summarise(self.table)

    @cached_property
    def checks(self) -> pd.DataFrame:
        """Each limit at each point."""
        return check_limits(self.summary, self.limits)

    @cached_property
    def failures(self) -> pd.DataFrame:
        """The checks that failed."""
        return self.checks[~self.checks["passed"]]

    @cached_property
    def ranking(self) -> Ranking:
        """The methods, best first."""
        return rank(self.table)

    @cached_property
    def rankings(self) -> dict[str, Ranking]:
        """A ranking for each description, if there are several; else ``ranking`` under ""."""
        if not rows.several_descriptions(self.table):
            return {"": self.ranking}
        return {name: rank(own) for name, own in self.table.groupby(rows.DESCRIPTION)}

    @cached_property
    def counts(self) -> Counts:
        """How many frames there were."""
        table = self.table
        found, decoded, expected = (
            rows.count_frames(table[test(table)])
            for test in (rows.found, rows.decoded, rows.expected)
        )
        # A file that holds only the end of its neighbour's frame has no row.
        sources = table["source"][~rows.has_status(table, *NOT_CAPTURED)]
        inputs = max(sources.nunique(), len(self.run.get("inputs") or ()))
        mismatched = rows.count_frames(table[rows.has_status(table, Status.MISMATCH)])
        ber = rows.numbers(table, "ber")
        ber = np.where(np.isnan(ber), rows.numbers(table, "pilot_ber"), ber)
        well = rows.count_frames(table[rows.decoded(table) & ~(ber >= POOR_BER)])
        missed = expected - decoded - mismatched
        return Counts(inputs, found, decoded, missed, mismatched, decoded - well)

    @cached_property
    def findings(self) -> list[Finding]:
        """What needs attention, then the minor notes."""
        everything = [
            *losses(self.table, self.run),
            *signal_findings(self.table, self.run, self.examples),
            *absent_points(self.table),
            *drift_findings(self.table, rows.ROUND),
            *limit_findings(self.summary, self.checks),
        ]
        return sorted(everything, key=lambda finding: finding.minor)


def drift_between(runs: Sequence[Assessment]) -> list[Finding]:
    """Changes in level, noise and errors from run to run, at the points that they share."""
    table = pd.concat([run.table.assign(**{rows.RUN: run.name}) for run in runs], ignore_index=True)
    # Another receiver makes other errors, which is no drift.
    settings = [run.run.get("settings") or {} for run in runs]
    shared = set.intersection(*map(set, settings)) - {"methods"}
    alike = all(one[key] == settings[0][key] for one in settings for key in shared)
    return list(drift_findings(table, rows.RUN, errors=alike))
