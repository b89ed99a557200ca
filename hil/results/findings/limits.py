"""Findings about the limits."""

from collections.abc import Iterator

import pandas as pd

from ...text import counted
from ..wording import value
from .catalogue import Finding, finding


def limit_findings(summary: pd.DataFrame, checks: pd.DataFrame) -> Iterator[Finding]:
    """BER limits that were met on too few bits."""
    keys = list(checks.columns[: checks.columns.get_loc("limit")])
    as_text = dict.fromkeys(keys, str)
    checks = checks.astype(as_text).merge(summary.astype(as_text), how="left", on=keys)
    met = checks[checks["passed"] & (checks["limit"] == "max_ber") & (checks["allowed"] > 0)]
    if doubtful := int((met["ber_high"] > met["allowed"]).sum()):
        yield finding(
            "unproven",
            f"In {doubtful:,} of {counted(len(met), 'passed check')} the BER's interval reaches "
            f"above the limit of {value(met['allowed'].iloc[0])}.",
        )
