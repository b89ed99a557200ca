"""Emulated instruments that outlive any one client, as real ones do."""

import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tankbench.datasets.parsing.text import read_toml
from tankbench.datasets.parsing.toml_tables import from_table
from tankbench.instruments.emulator import EmulatedBench

from ..config.loader import campaign_file, load_tables
from ..config.settings import EMULATED, Bench, emulated_model
from ..config.templates import template_path
from ..interrupts import Interrupts
from .emulated import EmulatedChannel, serve


def prepare(
    campaign: Path | None,
    models: Mapping[str, str],
    settings: Mapping[str, Any],
    cable: bool = False,
    **options: Any,
) -> EmulatedBench:
    """A bench with the campaign's unswept channel; ``models`` and ``settings`` override its own."""
    path = campaign_file(campaign or template_path())
    tables, where = read_toml(path), f"{path} [bench]"
    default = {"generator": EMULATED, "digitizer": EMULATED}
    bench = from_table(Bench, tables.get("bench", default), where)
    # The file may well name the very addresses that are about to be served.
    named = {role: models.get(role) or emulated_model(getattr(bench, role)) for role in default}
    addresses: dict[str, Any] = {role: f"{EMULATED}:{m or ''}" for role, m in named.items()}
    emulator = dataclasses.replace(bench.emulator, **settings)
    bench = dataclasses.replace(bench, **addresses, emulator=emulator, full_scale_vpp=None)
    unused = ("bench", "sweep", "schedule", "calibration")
    kept = {key: table for key, table in tables.items() if key not in unused}
    loaded = load_tables(kept, str(path), path.absolute().parent)
    shots = itertools.count()
    point, seed = loaded.points[0], loaded.options.seed
    # A client may record from further before the trigger than the file does.
    lead_s = max(point.signal.lead_s, 0.25)
    channel = EmulatedChannel(
        bench, point, lambda: np.random.default_rng([seed, next(shots)]), lead_s
    )
    return serve(bench, seed, "emulate", channel=None if cable else channel, **options)


def serve_until_stopped(
    bench: EmulatedBench, say: Callable[[str], None], seconds: float = math.inf
) -> None:
    """Announce the addresses, then serve for ``seconds`` or until a signal to stop."""
    try:
        with Interrupts(), bench:
            say(
                "# Serving; Ctrl-C stops. A campaign reaches these instruments with:\n"
                f'[bench]\ngenerator = "{bench.generator_resource}"\n'
                f'digitizer = "{bench.digitizer_resource}"\n'
                "max_vpp = 20  # for these emulated instruments alone\namplifier_gain = 1\n"
                f'# A box for [[bench.extra]] has address = "{bench.box_resource}"'
            )
            stop, reported = time.monotonic() + seconds, None
            while (left_s := stop - time.monotonic()) > 0:
                time.sleep(min(left_s, 0.2))
                if bench.channel_error is not reported:
                    reported = bench.channel_error
                    say("# The channel could not carry that waveform; --cable takes any.")
    except KeyboardInterrupt:
        pass
    say(f"# Stopped after {bench.shots} shots; the highest output was ±{bench.peak_v:.3g} V.")
