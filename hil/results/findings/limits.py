"""Findings about the limits: why one failed, and which passed on too few bits."""

from collections.abc import Iterator

import pandas as pd

from ...text import counted, listed, printable, shortened
from ..limits.checks import describe
from ..tables import rows
from ..wording import decibels, value
from .catalogue import Finding, finding

# In white noise the MSE is the inverse of the SNR. Differential detection adds 3 dB, and its ratios
# of faded carriers up to 8 dB more; an MSE further above than this has another cause.
_NOISE_MARGIN_DB = 11.0
# Methods that fall either side of a limit by less than this, a factor of two, are much alike.
_CLEARLY_BETTER_DB = 3.0


def limit_findings(summary: pd.DataFrame, checks: pd.DataFrame) -> Iterator[Finding]:
    """The findings on the limits, from what ``summarise`` and ``check_limits`` return."""
    keys = list(checks.columns[: checks.columns.get_loc("limit")])
    as_text = dict.fromkeys(keys, str)
    figures = checks.astype(as_text).merge(summary.astype(as_text), how="left", on=keys)
    if not checks["passed"].all():
        first = int(checks["passed"].argmin())
        check, point = rows.records(checks.iloc[[first]])[0], keys[:-1]
        peers = figures.loc[[first], point].merge(summary.astype(as_text)) if point else summary
        yield finding(
            "limit",
            f"{(~checks['passed']).sum():,} of {counted(len(checks), 'check')} failed, first "
            f"{shortened(describe(check), 160)}: {check['reason']}. "
            + _cause(figures.iloc[first], peers),
        )
    met = figures[figures["passed"] & (figures["limit"] == "max_ber") & (figures["allowed"] > 0)]
    if doubtful := int((met["ber_high"] > met["allowed"]).sum()):
        yield finding(
            "unproven",
            f"In {doubtful:,} of {counted(len(met), 'passed check')} the BER's interval reaches "
            f"above the limit of {value(met['allowed'].iloc[0])}.",
        )


def _cause(check: pd.Series, peers: pd.DataFrame) -> str:
    """The likely cause of a failed check, given every method's summary at its point."""
    if not check["measured"] > check["allowed"]:
        return "A limit never passes where data are lacking."
    if check["limit"] == "max_per" and check["missed"] / check["frames"] > check["allowed"]:
        return "The frames that were missed are enough to fail it."
    figures = peers[check["limit"].removeprefix("max_")]
    if check["limit"] == "max_mse_db":
        clearly = check["measured"] - _CLEARLY_BETTER_DB
    else:
        clearly = check["measured"] / 10 ** (_CLEARLY_BETTER_DB / 10)
    if len(better := peers["method"][figures <= min(check["allowed"], clearly)]):
        return (
            f"The same frames meet it with {listed(map(printable, better))}, so the method is the "
            "cause: it does not follow this channel's motion or echoes well enough."
        )
    snr_db, mse_db = check["snr_db"], peers["median_mse_db"].min()
    seen = f"The SNR there is {decibels(snr_db)} dB and the best median MSE {decibels(mse_db)} dB"
    if pd.isna(snr_db + mse_db):
        return "No method does much better there, and the SNR could not be measured."
    if mse_db + snr_db < _NOISE_MARGIN_DB:
        return f"{seen}, which noise can explain: the limit needs a higher SNR."
    return f"{seen}, which noise does not explain: suspect echoes, motion or distortion."
