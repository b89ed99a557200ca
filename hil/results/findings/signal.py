"""Findings about the signal: the usual reasons for a poor frame."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...text import counted, listed
from ..snapshots.examples import Examples
from ..tables import rows
from ..tables.columns import USELESS_BER
from ..tables.interval import Floats
from ..wording import decibels, rate
from .catalogue import Finding, finding

CLIPPED = 1e-3  # share of samples; a file scaled to its own peak has one or two at full scale
BEYOND_GUARD = 0.03  # share of the paths' power
# By PSK order, the SNR at which differential detection in white noise gets 1% of bits wrong.
LOW_SNR_DB = {2: 6.0, 4: 10.0, 8: 15.0, 16: 20.0}
_DOPPLER_SLACK = 1.2  # the estimate of a scale at the very edge of the range may lie beyond it


class _Frames:
    """A table seen frame by frame, each with the best that any method made of it."""

    def __init__(self, table: pd.DataFrame, run: Mapping[str, Any]) -> None:
        self._table = table[rows.decoded(table)]
        self._group, first = rows.groups(self._table, ["source", "frame"])
        self.rows = self._table.iloc[first]
        self._descriptions = run.get("frames") or {}
        digests = {entry["source"]: entry.get("frame") for entry in run.get("inputs") or ()}
        only = next(iter(self._descriptions), None)
        names = rows.texts(self.rows, "source").tolist()
        self._digests = [digests.get(name) or only for name in names]

    def __getitem__(self, column: str) -> Floats:
        return np.asarray(pd.Series(rows.numbers(self._table, column)).groupby(self._group).min())

    def layout(self, key: str, default: float) -> Floats:
        """Each frame's value of a setting of the frame description."""
        values = {
            digest: entry.get("layout", {}).get(key, default)
            for digest, entry in self._descriptions.items()
        }
        return np.array([values.get(digest, default) for digest in self._digests], float)

    def finding(self, chosen: NDArray[np.bool_], kind: str, seen: str, remedy: str = "") -> Finding:
        """A finding on the ``chosen`` frames; ``seen`` carries on from their count."""
        count = f"{chosen.sum():,} of {counted(len(chosen), 'decoded frame')}"
        count = count if len(chosen) > 1 else "the one decoded frame"
        return finding(kind, f"In {count}, {seen}", self.rows["source"][chosen], remedy=remedy)


def shift_range(run: Mapping[str, Any], center_hz: Any) -> Any:
    """The largest Doppler scale that PS-FFT's shifts were laid out for."""
    settings = run.get("settings") or {}
    offset_hz = (settings.get("psfft") or {}).get("offset_hz")
    if offset_hz:
        return offset_hz / (2 * center_hz)
    return settings.get("residual_doppler", 3e-4) + 0 * center_hz


def _clipping(frames: _Frames, examples: Examples) -> Iterator[Finding]:
    clipped = frames["clipped"]
    if (chosen := clipped > CLIPPED).any():
        seen = (
            f"up to {clipped[chosen].max():.1%} of the samples are at full scale, which spreads "
            "distortion over every carrier."
        )
        yield frames.finding(chosen, "clipping", seen)
        return
    # A file of floats, or one scaled since it was recorded, does not say where full scale was.
    for role, portrait in reversed(examples.portraits.items()):
        if (share := portrait.facts["flat_peaks"]) > CLIPPED:
            seen = f"In the {role} frame, {share:.1%} of the samples lie flat at the peak level."
            yield finding("clipping", seen, [portrait.facts["source"]])
            return


def _levels(frames: _Frames) -> Iterator[Finding]:
    dead = rows.texts(frames.rows, "dead_hydrophones")
    if (chosen := dead != "").any():
        words = " ".join(map(str, set(dead)))
        silent = sorted({int(number) for number in re.findall(r"(?<![.\d])\d+", words)})
        yield frames.finding(
            chosen,
            "dead_hydrophone",
            f"hydrophone{'s' * (len(silent) > 1)} {listed(silent, 12)} did not hear the preamble; "
            "only the others were combined.",
        )
    snr_db = frames["snr_db"]
    combined = [max(1, len(str(used).split())) for used in rows.texts(frames.rows, "hydrophones")]
    needed_db = np.array([LOW_SNR_DB[int(order)] for order in frames.layout("psk_order", 4)])
    needed_db = needed_db - 10 * np.log10(combined)
    if (chosen := snr_db < needed_db).any():
        lowest = int(np.where(chosen, snr_db, np.inf).argmin())
        yield frames.finding(
            chosen,
            "low_snr",
            f"the in-band SNR is too low, down to {decibels(snr_db[lowest])} dB. Below "
            f"{needed_db[lowest]:.0f} dB, noise alone puts about 1% of the bits in error.",
        )


def _echoes(frames: _Frames) -> Iterator[Finding]:
    share = frames["beyond_guard"]
    if (chosen := share > BEYOND_GUARD).any():
        worst = int(np.nanargmax(share))
        yield frames.finding(
            chosen,
            "echoes",
            f"up to {share[worst]:.0%} of the paths' power falls outside the guard, and leaks "
            f"from block to block. The paths span {1e3 * frames['delay_spread_s'][worst]:.3g} ms.",
        )


def _motion(frames: _Frames, run: Mapping[str, Any], examples: Examples) -> Iterator[Finding]:
    left = np.abs(frames["measured_doppler"] - frames["doppler"])
    reach = shift_range(run, frames.layout("center_hz", 32e3))
    if (chosen := left > _DOPPLER_SLACK * reach).any():
        worst = int(np.nanargmax(left / reach))
        yield frames.finding(
            chosen,
            "doppler",
            f"a Doppler scale of up to {rate(left[worst])} was left in the signal, and PS-FFT's "
            f"shifts are laid out for {rate(reach[worst])}.",
            "Resample first, with --doppler auto; or widen the shifts, with "
            f"--set residual_doppler={rate(1.1 * left[worst])}.",
        )
        return
    # Motion that changes within a frame is in no column: it shows only block by block.
    for role, portrait in reversed(examples.portraits.items()):
        layout = portrait.facts["layout"]
        most = float(np.nan_to_num(np.abs(portrait.arrays["residual_doppler"])).max())
        limit = shift_range(run, layout["center_hz"])
        spacings = most * layout["center_hz"] * layout["carriers"] / layout["bandwidth_hz"]
        if most > _DOPPLER_SLACK * limit and spacings > 0.3:
            yield finding(
                "doppler",
                f"The speed changes within the {role} frame: a Doppler scale of up to {rate(most)} "
                f"remains in its blocks, and PS-FFT's shifts are laid out for {rate(limit)}.",
                [portrait.facts["source"]],
            )
            return


def _wrong_symbols(frames: _Frames) -> Iterator[Finding]:
    # A handful of pilots can all be wrong by chance, which a sound payload then shows.
    pilots_wrong = (frames["pilot_ber"] >= USELESS_BER) & ~(frames["ber"] < 0.1)
    if pilots_wrong.any():
        yield frames.finding(
            pilots_wrong,
            "pilots",
            f"every method gets at least {USELESS_BER:.0%} of the pilots' bits wrong: these frames "
            "were found, but not understood.",
        )
    if (chosen := (frames["ber"] >= USELESS_BER) & ~pilots_wrong).any():
        yield frames.finding(
            chosen,
            "chance",
            f"every method gets at least {USELESS_BER:.0%} of the bits wrong, little better than "
            "guessing, though the pilots do not show it.",
        )


def signal_findings(
    table: pd.DataFrame, run: Mapping[str, Any], examples: Examples
) -> Iterator[Finding]:
    """What is wrong with the frames that were decoded."""
    frames = _Frames(table, run)
    if len(frames.rows):
        yield from _clipping(frames, examples)
        yield from _levels(frames)
        yield from _echoes(frames)
        yield from _motion(frames, run, examples)
        yield from _wrong_symbols(frames)
