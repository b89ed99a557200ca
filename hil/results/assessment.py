"""A run with all that is concluded from it, each part worked out when first asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from .findings.catalogue import Finding
from .findings.limits import limit_findings
from .findings.losses import losses
from .findings.signal import signal_findings
from .limits.checks import check_limits
from .limits.settings import Limits
from .snapshots.examples import Examples
from .tables import rows
from .tables.columns import Status
from .tables.ranking import Ranking, rank
from .tables.summary import summarise


@dataclass(frozen=True)
class Counts:
    """Frames, whatever the method: ``decoded`` by at least one, ``missed`` by all."""

    inputs: int
    found: int
    decoded: int
    missed: int


@dataclass
class Assessment:
    """``table`` is frames.csv, and ``run`` is run.json."""

    name: str
    table: pd.DataFrame
    run: Mapping[str, Any]
    limits: Limits | None = None
    examples: Examples = field(default_factory=Examples)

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
    def counts(self) -> Counts:
        """How many frames there were."""
        table = self.table
        found, decoded, expected = (
            rows.count_frames(table[test(table)])
            for test in (rows.found, rows.decoded, rows.expected)
        )
        inputs = table["source"][~rows.has_status(table, Status.FAILED)].nunique()
        return Counts(inputs, found, decoded, expected - decoded)

    @cached_property
    def findings(self) -> list[Finding]:
        """What needs attention, then the minor notes."""
        everything = [
            *losses(self.table, self.run),
            *signal_findings(self.table, self.run, self.examples),
            *limit_findings(self.summary, self.checks),
        ]
        return sorted(everything, key=lambda finding: finding.minor)
