"""Campaigns: one file that says what to send, run on a bench or simulated."""

import importlib
from typing import TYPE_CHECKING, Any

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


def __getattr__(name: str) -> Any:
    # "tankbench init" should not wait for SciPy, nor "simulate" for pandas.
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
