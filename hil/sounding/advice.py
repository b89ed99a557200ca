"""What a sounding means for a campaign, in plain words."""

import math

import pandas as pd

from tankbench.processing.waveform.frame import Frame

from .analysis import GUARD_DB, LINEAR_DB

_LONGEST_GUARD = 0.5  # of a block: beyond this, a third of the time is spent on guards


def _rounded_up(value: float) -> float:
    """To two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if value > 0 else 1.0
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.2g}")


def advice(table: pd.DataFrame, frame: Frame, probed_hz: tuple[float, float]) -> list[str]:
    """A paragraph each on band, guard, pause and amplitude, to suit every row that was heard."""
    heard = table.dropna(subset="guard_s")
    if heard.empty:
        return [
            "No hydrophone heard the probe, so there is no advice. 'tankbench check' tests the "
            "bench."
        ]
    return [_band(heard, probed_hz), _guard(heard, frame), _pause(heard), _amplitude(heard)]


def _band(heard: pd.DataFrame, probed_hz: tuple[float, float]) -> str:
    low_hz, high_hz = heard["usable_low_hz"].max(), heard["usable_high_hz"].min()
    if low_hz >= high_hz:
        return "Band: none suits every hydrophone and point; choose one from sounding-spectrum.csv."
    text = (
        f"Band: use {low_hz:.0f} to {high_hz:.0f} Hz (center_hz = {(low_hz + high_hz) / 2:.0f}, "
        f"bandwidth_hz = {high_hz - low_hz:.0f}), at whose edges the SNR is within 10 dB of its "
        "best."
    )
    if math.isclose(low_hz, probed_hz[0]) or math.isclose(high_hz, probed_hz[1]):
        text += " That reaches the edge of the probe; widen band_hz in [sounding] to look further."
    return text


def _guard(heard: pd.DataFrame, frame: Frame) -> str:
    guard_s = _rounded_up(heard["guard_s"].max())
    text = (
        f"Guard: use guard_s = {guard_s:g} or more, after which the echoes are {-GUARD_DB:g} dB "
        f"down. The frame has {frame.guard_s:g}, which is "
        + ("enough." if frame.guard_s >= heard["guard_s"].max() else "too short.")
    )
    if guard_s > _LONGEST_GUARD * frame.block_s:
        text += (
            f" That guard is long beside a block of {frame.block_s * 1e3:.3g} ms: use more "
            "carriers or damp the walls, or rely on auto, which equalises longer echoes."
        )
    return text


def _pause(heard: pd.DataFrame) -> str:
    rt60_s = heard["rt60_s"].max()
    if math.isnan(rt60_s):
        return "Pause: no reverberation time was found, so any pause longer than the guard will do."
    lasts = f"{rt60_s * 1e3:.3g} ms" if rt60_s < 1 else f"{rt60_s:.3g} s"
    return (
        f"Pause: use pause_s = {_rounded_up(rt60_s):g} or more. The reverberation time is "
        f"{lasts}, in which a shot dies away by 60 dB."
    )


def _amplitude(heard: pd.DataFrame) -> str:
    linear_vpp, bent_vpp = heard["linear_vpp"].min(), heard["nonlinear_vpp"].min()
    if math.isnan(linear_vpp) or bent_vpp <= linear_vpp:
        cause = (
            "too few levels were heard well"
            if math.isnan(bent_vpp)
            else f"the gain changes already at {bent_vpp:.3g} Vpp"
        )
        return (
            f"Amplitude: no level was shown to be linear, since {cause}; change top_vpp or add "
            "levels in [sounding]."
        )
    text = f"Amplitude: use amplitude_vpp = {linear_vpp:.3g}"
    if not math.isnan(snr_db := heard["snr_db"].min()):
        text += f", at which the probe's SNR is {snr_db:.0f} dB or more"
    if math.isnan(bent_vpp):
        return (
            f"{text}. The chain is still linear there; raise top_vpp in [sounding] to find its "
            "limit."
        )
    return f"{text}. At {bent_vpp:.3g} Vpp the gain has changed by more than {LINEAR_DB:g} dB."
