"""Synthetic captures of a campaign's points, with no instruments."""

import math
import os
import time
from pathlib import Path
from typing import Any

from tankbench.datasets.capture import write_capture
from tankbench.datasets.channels import Propagated

from ...journal import Journal
from ...text import counted
from .. import clock
from ..bench.waveform import waveform
from ..config.campaign import Campaign, Point, Shot
from ..config.loader import CampaignSource, load_campaign
from ..config.sweeps import describe
from ..config.templates import template_path
from .folder import Folder
from .interrupts import Interrupts


def simulate(
    campaign: CampaignSource | None,
    out: str | os.PathLike[str],
    *,
    quiet: bool = True,
) -> list[Path]:
    """Write a synthetic capture of each point and repeat, with no instruments.

    Parameters
    ----------
    campaign : path, dict or None
        A campaign file, a dict of its tables, or None for the one that ``tankbench init`` writes.
        Its bench and schedule are not used.
    out : path
        The captures go to ``out``/captures; those that are already there are kept.
    quiet : bool
        Whether to keep progress off the terminal.

    Returns
    -------
    list of Path
        The captures, in the order of the sweep.

    Examples
    --------
    >>> paths = simulate({"sweep": {"channel.snr_db": [10, 20]}}, "synthetic")
    >>> [path.name for path in paths]
    ['point00001-r001.h5', 'point00002-r001.h5']
    """
    loaded = load_campaign(template_path() if campaign is None else campaign, simulated=True)
    folder, shots = Folder(Path(out), "simulate"), loaded.shots()
    with (
        Interrupts(),
        folder.locked(),
        Journal(folder.log, quiet, "Wrote {done} of {total} captures") as journal,
    ):
        folder.compare(loaded)
        done = folder.finished(loaded, shots, journal)
        folder.claim(loaded)
        pending = [shot for shot in shots if shot.name not in done]
        journal.say(f"Simulating {counted(len(pending), 'capture')} ({len(done)} already there).")
        for count, shot in enumerate(pending, 1):
            _write(loaded, shot, folder.captures / shot.name)
            if count == 1:
                began = time.monotonic()  # the first one pays for imports and compilation
            each_s = (time.monotonic() - began) / (count - 1) if count > 1 else 0.1
            left_s = each_s * (len(pending) - count)
            text = f"{shot.name} {describe(shot.point.swept)}"
            journal.progress(len(done) + count, len(shots), left_s, text)
    return [folder.captures / shot.name for shot in shots]


def truth(
    point: Point, heard: Propagated, early_s: float = 0.0, clock_scale: float = 0.0
) -> dict[str, Any]:
    """The channel's own account, and the time scale that motion, injection and clocks make.

    Times count from the capture's first sample, which comes ``early_s`` before the channel's.
    """
    injected = point.signal.doppler
    total = (1 + injected) * (1 + heard.truth["mean_doppler"]) * (1 + clock_scale) - 1
    keys = ("first_arrival_s", "strongest_arrival_s")
    arrivals = {key: [at_s + early_s for at_s in heard.truth[key]] for key in keys}
    return heard.truth | arrivals | {"injected_doppler": injected, "total_doppler": total}


def _write(campaign: Campaign, shot: Shot, path: Path) -> None:
    point, rate = shot.point, shot.point.sample_rate_hz
    assert point.channel is not None
    volts = waveform(point) * (point.signal.amplitude_vpp / 2)
    lead_s, rng = point.signal.lead_s, shot.rng(campaign.options.seed)
    length = math.ceil((lead_s + point.recorded_s) * rate)
    heard = point.channel.apply(volts, rate, point.frame, rng, lead_s, length)
    write_capture(
        path,
        heard.samples,
        rate,
        frame=point.frame,
        start_utc=clock.now(),
        metadata=campaign.metadata(shot) | {"truth": truth(point, heard)},
        arrays=heard.arrays,
    )
