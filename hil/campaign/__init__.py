"""Campaigns: one file that says what to send, run on a bench or simulated."""

from typing import TYPE_CHECKING

from ..lazy import lazy_names

if TYPE_CHECKING:
    from .checkup import BenchCheck, check_bench
    from .forecast import Forecast, dry_run
    from .runner import CampaignResult, run_campaign
    from .simulation import simulate

__all__ = [
    "BenchCheck",
    "CampaignResult",
    "Forecast",
    "check_bench",
    "dry_run",
    "run_campaign",
    "simulate",
]

_HOMES = {
    "checkup": ("BenchCheck", "check_bench"),
    "forecast": ("Forecast", "dry_run"),
    "runner": ("CampaignResult", "run_campaign"),
    "simulation": ("simulate",),
}


# "tankbench init" should not wait for SciPy, nor "simulate" for pandas.
__getattr__ = lazy_names(__name__, _HOMES)
