"""What the shot of a bench check shows, in figures and in plain words."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tankbench.instruments.stations.sound_devices import MIXED
from tankbench.processing.demod.registry import methods_for
from tankbench.processing.dsp.source import ArraySource
from tankbench.processing.receiver import scored_frames

from ...readings import capture_columns
from ...text import voltage
from ..config import wiring
from ..config.campaign import Point, Shot
from .measurement import EchoSpread, ShotMeasurement
from .ranging import Ranges
from .session import BenchSession, Take

# Echoes outside the guard set a floor to the MSE at about their share of the energy.
_TOLERABLE_SHARE = 0.01
_WEAK_DB = 10.0
# No code of a useful rate corrects a BER above the first; one above the second draws advice.
_UNUSABLE_BER, _NOTABLE_BER = 0.1, 0.01
# An edge of the band is cut off if a tenth of it lies this far below the better quarter. A
# transducer's own roll-off is gentler, or else the frame is too wide for it.
_CUT_DB, _CUT_SHARE = 20.0, 0.1
# Clocks that differ by less keep a second of 40 kHz within a tenth of a cycle.
_NOTABLE_PPM = 2.5
# A tape measure and a guessed speed of sound may overstate the travel time by this much.
_TRAVEL_MARGIN = 0.1
_WIDER_RANGE = ', widen range_v, or set coupling = "ac" if it carries a DC offset.'
_SOUND_LEVELS = {
    "level_db_upa": "level {:.1f} dB re 1 µPa",
    "noise_db_upa": "noise {:.1f} dB re 1 µPa",
    "path_loss_db": "path loss {:.1f} dB",
    "excess_loss_db": "of which {:.1f} dB is beyond spherical spreading",
}


@dataclass(frozen=True)
class ChannelCheck:
    """One digitizer channel. If it does not hear the frame, ``level_v`` and the rest are NaN.

    Attributes
    ----------
    channel : int
        The input's number, from 1.
    peak_v, range_v : float
        The largest magnitude in the record, and the range that it was taken at, in volts.
    noise_v, level_v : float
        RMS volts within the frame's band, before the firing and during the blocks.
    arrival_s : float
        Seconds from the trigger to the strongest arrival.
    delay_spread_s : float
        The shortest span with 99% of the energy, in seconds.
    outside_guard : float
        The share of the energy that arrives outside the guard.
    """

    channel: int
    peak_v: float
    range_v: float
    noise_v: float
    level_v: float = math.nan
    arrival_s: float = math.nan
    delay_spread_s: float = math.nan
    outside_guard: float = math.nan

    @property
    def snr_db(self) -> float:
        """Level over noise."""
        return 20 * math.log10(max(self.level_v, 1e-12) / max(self.noise_v, 1e-12))


@dataclass(frozen=True)
class BenchCheck:
    """What a check found; ``str()`` gives it in words.

    Attributes
    ----------
    amplitude_vpp : float
        The shot's amplitude at the generator, in volts peak to peak.
    channels : tuple of ChannelCheck
        What each input heard.
    clock_offset_ppm : float
        How much faster the generator's clock runs than the digitizer's. Motion looks the same.
    ber : float
        The bit error rate with one FFT, or NaN if no frame was found.
    problems, advice, lines : tuple of str
        Why the bench fails the check, what could be better, and the rest of the text.
    """

    amplitude_vpp: float
    channels: tuple[ChannelCheck, ...]
    clock_offset_ppm: float
    ber: float
    problems: tuple[str, ...]
    advice: tuple[str, ...]
    lines: tuple[str, ...]

    def __str__(self) -> str:
        outcome = "The bench FAILED the check." if self.problems else "The bench works."
        advice = (f"Advice:     {text}" for text in self.advice)
        problems = (f"Problem:    {text}" for text in self.problems)
        return "\n".join([*self.lines, *advice, *problems, outcome])


class Findings:
    """Measures a take and puts it into words. ``widest_v`` has each input's widest range."""

    def __init__(self, point: Point, take: Take, session: BenchSession, widest_v: Ranges) -> None:
        self.point, self.take, self.session, self.widest_v = point, take, session, widest_v
        self.campaign = session.campaign
        metadata = self.campaign.metadata(Shot(point, 1)) | take.metadata
        self.columns: dict[str, Any] = capture_columns(metadata)
        self.lines: list[str] = []
        self.advice: list[str] = []
        self.problems: list[str] = []

    def result(self) -> BenchCheck:
        record, frame, bench = self.take.record, self.point.frame, self.session.bench
        amplitude_vpp, volts = self.point.signal.amplitude_vpp, record.volts
        self.lines += [
            f"Bench:      {self.session.description}",
            f"Shot:       {amplitude_vpp:g} Vpp at the generator, at most "
            f"{bench.transducer_vpp(amplitude_vpp):g} Vpp at the transducer; recorded at "
            f"{record.sample_rate_hz / 1e3:g} kS/s",
        ]
        if api := self.take.metadata["instruments"]["digitizer"].get("host_api"):
            self.lines.append(f"Host API:   {api}")
        if api in MIXED:
            self.advice.append(
                f"{api} goes through Windows' mixer, which may resample and lose samples without "
                "saying so; install the maker's ASIO driver, or allow exclusive mode."
            )
        if source_db := self.columns.get("source_level_db_upa"):
            self.lines.append(f"Source:     {source_db:.1f} dB re 1 µPa at 1 m")
        method = methods_for([frame], ("single", *self.campaign.processing.methods))[0]
        settings = dataclasses.replace(
            self.campaign.processing, methods=(method,), doppler="auto", hydrophones=None
        )
        source = ArraySource(volts, record.sample_rate_hz)
        frames = list(scored_frames(source, [frame], settings, check=False))
        latest_s = len(volts) / record.sample_rate_hz - frame.duration_s
        whole = [one for one in frames if one.found.reception and one.found.start_s <= latest_s]
        results, found = ([one.found for one in some] for some in (frames, whole))
        if results and not found:
            self.problems.append(
                f"the frame arrives {(results[0].start_s + record.start_s) * 1e3:.0f} ms after "
                "the trigger, and is cut off by the end of the record; raise listen_s."
            )
            return self._conclusion((), math.nan, math.nan)
        # The noise is measured before the trigger, up to its last twentieth.
        if found and found[0].start_s < -0.95 * record.start_s:
            self.problems.append(
                f"the frame begins {-(found[0].start_s + record.start_s) * 1e3:.0f} ms before the "
                "trigger, so the digitizer triggers late; wire the generator's trigger output to "
                "it, or lower trigger_level_v."
            )
            return self._conclusion((), math.nan, math.nan)
        measured = ShotMeasurement(volts, record.sample_rate_hz, -record.start_s, frame)
        scale, error, ber = 0.0, 0.0, math.nan
        if found and (reception := found[0].reception):
            scale, error = measured.time_scale(reception.best.number - 1, reception.doppler)
            ber = whole[0].outcome(method).figures.get("ber", math.nan)
        scales = [scale] * len(record.channels)
        if found and record.records[1:]:
            scales = self._clocks(measured, scale)
            scale = scales[0]
        channels = tuple(self._channel(measured, n, own) for n, own in enumerate(scales))
        offset_ppm = 1e6 * scale if found else math.nan
        if found:
            self._frame_found(offset_ppm, 2e6 * error, ber, method)
        else:
            suspects = (
                "the volume, and that the input is not muted or echo-cancelled"
                if bench.audio
                else "the wiring, the amplifier's power, that listen_s covers the travel time"
            )
            self.problems.append(
                f"no frame was found. Check {suspects}, and then try a higher --amplitude-vpp."
            )
        return self._conclusion(channels, offset_ppm, ber)

    def _conclusion(
        self, channels: tuple[ChannelCheck, ...], offset_ppm: float, ber: float
    ) -> BenchCheck:
        if not self.session.station.safe:
            self.problems.append("the generator's output may still be on; switch it off by hand.")
        words = (tuple(self.problems), tuple(self.advice), tuple(self.lines))
        return BenchCheck(self.point.signal.amplitude_vpp, channels, offset_ppm, ber, *words)

    def _clocks(self, measured: ShotMeasurement, rough: float) -> list[float]:
        """Each hydrophone's time scale, by its digitizer's best; and advice on ``clock_ppm``."""
        bench = self.session.bench
        own = [n for n, _ in wiring.sockets(bench, self.point)]
        snr_db = np.nan_to_num([self._column(n, "snr_db") for n in range(len(own))], nan=-np.inf)
        scales = []
        for digitizer in range(own[-1] + 1):
            best = max((n for n in range(len(own)) if own[n] == digitizer), key=lambda n: snr_db[n])
            scales.append(measured.time_scale(best, rough)[0] if snr_db[best] > 0 else rough)
        apart_ppm = [1e6 * (scales[0] - scale) for scale in scales]
        if max(map(abs, apart_ppm)) >= _NOTABLE_PPM:
            stated = zip(bench.each("clock_ppm"), apart_ppm, strict=True)
            self.advice.append(
                f"the digitizers' clocks are up to {max(map(abs, apart_ppm)):.1f} ppm apart; join "
                "their 10 MHz references, or set clock_ppm = "
                f"{[round(float(a + b), 1) for a, b in stated]} in [bench]."
            )
        return [scales[digitizer] for digitizer in own]

    def _judge_band(self, name: str, n: int) -> None:
        """A sound system that resamples, or a filter, can take an edge of the band away."""
        spectra = self.take.metadata["spectra"]
        hz, sent = np.array(spectra["hz"]), np.array(spectra["sent"])
        # With the noise left in, so that a band which is merely lost in it does not count.
        heard = np.maximum(spectra["signal"][n], 0) + (spectra["noise"][n] or 0)
        used = sent > sent.max() / 10  # FSK and null carriers leave bands empty
        gains = heard[used] / sent[used]
        passed = np.flatnonzero(gains >= np.quantile(gains, 0.75) * 10 ** (-_CUT_DB / 10))
        if max(passed[0], gains.size - 1 - passed[-1]) < max(int(_CUT_SHARE * gains.size), 1):
            return
        cause = (
            "The system may be resampling: set the device's own rate to "
            f"{self.point.sample_rate_hz:g} Hz, or move"
            if self.session.bench.audio
            else "Check the filters and the transducer's band, or move"
        )
        low_khz, high_khz = hz[used][passed[[0, -1]]] / 1e3
        self.problems.append(
            f"{name} hears only {low_khz:.1f} to {high_khz:.1f} kHz; the rest of the frame's band "
            f"is over {_CUT_DB:g} dB weaker. {cause} the frame into that band."
        )

    def _frame_found(self, offset_ppm: float, margin_ppm: float, ber: float, method: str) -> None:
        margin = f" ± {margin_ppm:.1f}" if margin_ppm >= 0.5 else ""
        self.lines.append(
            f"Clocks:     the generator's runs {abs(offset_ppm):.1f}{margin} ppm "
            f"{'faster' if offset_ppm >= 0 else 'slower'} than the digitizer's, if nothing moved"
        )
        if not math.isnan(ber):
            who = "a single FFT" if method == "single" else method
            errors = f"a bit error rate of {ber:.2g}" if ber else "no bit errors"
            self.lines.append(f"Frame:      found; {who} gives {errors}")
        if abs(offset_ppm) >= max(5, 2 * margin_ppm):
            audio = self.session.bench.audio
            remedy = "use one device" if audio else "join the instruments' 10 MHz references"
            self.advice.append(
                f"the clocks add {offset_ppm * 1e-6:.1e} to every Doppler scale; {remedy} if you "
                "inject scales that small."
            )
        if ber > _UNUSABLE_BER:
            self.problems.append(
                "the frame is found, but has too many bit errors to be of use; reduce the noise or "
                "the echoes first."
            )
        elif ber > _NOTABLE_BER:
            self.advice.append(f"{ber:.1%} of the bits are wrong already at this level.")

    def _column(self, n: int, name: str) -> float:
        return float(self.columns.get(f"hydrophone{n + 1}.{name}", math.nan))

    def _sound_levels(self, n: int) -> list[str]:
        words = [
            text.format(value)
            for name, text in _SOUND_LEVELS.items()
            if not math.isnan(value := self._column(n, name))
        ]
        return [f"  sound     {', '.join(words)}"] if words else []

    def _channel(self, measured: ShotMeasurement, n: int, scale: float) -> ChannelCheck:
        record, guard_s = self.take.record, self.point.frame.guard_s
        heard = ChannelCheck(
            record.channels[n], record.peak_v[n], self.take.ranges_v[n], self._column(n, "noise_v")
        )
        audio = self.session.bench.audio
        name, echoes = f"channel {heard.channel}", measured.echoes(n, scale)
        if record.records[1:]:
            name += f" of digitizer {wiring.sockets(self.session.bench, self.point)[n][0] + 1}"
        peak = f"peak {voltage(heard.peak_v)} in a range of ±{voltage(heard.range_v)}"
        self.lines.append(f"{name.capitalize()}:")
        if record.clipped_samples[n]:
            self.problems.append(
                f"{name} clips at ±{voltage(heard.range_v)}; lower the input's gain"
                + (" or the volume." if audio else _WIDER_RANGE)
            )
        if echoes is None:
            self.lines.append(f"  noise     {voltage(heard.noise_v)} RMS in the band; {peak}")
            self.problems.append(f"{name} does not hear the frame; check its hydrophone and cable.")
            return heard
        heard = dataclasses.replace(
            heard,
            level_v=self._column(n, "level_v"),
            arrival_s=echoes.arrival_s,
            delay_spread_s=echoes.spread_s,
            outside_guard=echoes.outside_guard,
        )
        guarded = self.point.frame.waveform is None
        fits = echoes.outside_guard <= _TOLERABLE_SHARE or not guarded
        verdict = f": {'inside' if fits else 'BEYOND'} the guard of {guard_s * 1e3:g} ms"
        self.lines += [
            f"  level     {voltage(heard.level_v)} RMS in the band; {peak}",
            f"  noise     {voltage(heard.noise_v)} RMS in the band; SNR {heard.snr_db:.1f} dB",
            *self._sound_levels(n),
            f"  arrival   the strongest comes {max(echoes.arrival_s, 0) * 1e3:.1f} ms after the "
            + ("firing, the sound card's latency included" if audio else "trigger"),
            f"  echoes    99% of the energy within {echoes.spread_s * 1e3:.1f} ms (RMS spread "
            f"{echoes.rms_spread_s * 1e3:.1f} ms){verdict * guarded}",
        ]
        if not fits:
            self.advice.append(
                f"on {name}, {echoes.outside_guard:.1%} of the energy falls outside the guard; "
                f"raise guard_s to {echoes.spread_s + 5e-4:.3f}, or damp the walls."
            )
        if echoes.cut_off:
            self.advice.append(f"echoes reach the end of the record on {name}; raise listen_s.")
        self._judge_band(name, n)
        self._advise(name, heard, self.widest_v[n])
        if not audio:  # A sound card's latency cannot be told from travel time.
            self._look_for_leakage(name, n, echoes)
        return heard

    def _look_for_leakage(self, name: str, n: int, echoes: EchoSpread) -> None:
        low_hz, high_hz = self.point.frame.occupied_hz
        resolution_s, emulated = 1 / (high_hz - low_hz), self.session.bench.emulated
        range_m = self.point.calibration.of("range_m", n)
        if range_m is None:
            if not emulated and echoes.arrival_s < resolution_s:
                self.advice.append(
                    f"{name} hears the frame with no delay: that is a cable, or electrical leakage "
                    "stronger than the sound."
                )
            return
        travel_s = range_m / self.campaign.options.sound_speed_m_s
        if echoes.first_s < (1 - _TRAVEL_MARGIN) * travel_s - resolution_s:
            below = f", {-echoes.first_db:.0f} dB below the strongest arrival"
            level = below if echoes.first_db else ""
            self.advice.append(
                f"{name} hears the frame after {max(echoes.first_s, 0) * 1e3:.2f} ms{level}, but "
                f"sound needs {travel_s * 1e3:.2f} ms for {range_m:g} m: that is electrical "
                "leakage. Move the amplifier's cables away from the hydrophone's, or correct "
                "range_m." + " An emulated channel has no travel time." * emulated
            )

    def _advise(self, name: str, heard: ChannelCheck, widest_v: float) -> None:
        highest_vpp = max(point.signal.amplitude_vpp for point in self.campaign.points)
        louder = highest_vpp / self.point.signal.amplitude_vpp
        if heard.snr_db + 20 * math.log10(max(louder, 1)) < 0:
            self.problems.append(
                f"{name} would be weaker than its noise even at the campaign's {highest_vpp:g} "
                "Vpp; raise the gain or the volume, or bring it nearer."
            )
        elif heard.snr_db < _WEAK_DB:
            self.advice.append(
                f"{name} is so weak at this level that late echoes are lost in the noise; check "
                "again with a higher --amplitude-vpp."
            )
        peak_v = heard.peak_v * louder
        if peak_v > widest_v and heard.snr_db >= _WEAK_DB:
            self.advice.append(
                f"at the campaign's {highest_vpp:g} Vpp, {name} would peak at {voltage(peak_v)} "
                f"and clip at ±{voltage(widest_v)}; lower the amplitude or the gain."
            )
