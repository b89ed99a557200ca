"""A small campaign on emulated instruments, from the file to the report."""

import contextlib
from pathlib import Path

from tankbench.processing.errors import ConfigError

from .config.templates import template_path, write_template
from .execution.runner import CampaignResult, run_campaign


def run_demo(out: Path) -> CampaignResult:
    """Run the packaged campaign, never one found in ``out``: that could name a real bench."""
    # One worker: four frames take less time than a second process takes to compile.
    result = run_campaign(template_path("demo"), out, workers=1, quiet=False)
    with contextlib.suppress(ConfigError):  # the user's own campaign.toml stays
        write_template(out, "demo")
    return result
