"""Read a campaign file, and check every point of it before anything is sent."""

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tankbench.datasets.channels import Channel, channel_from_table
from tankbench.datasets.descriptions.frame_file import DEFAULT_SEED, KEYS, frame_from_table
from tankbench.datasets.parsing.text import read_toml
from tankbench.datasets.parsing.toml_tables import from_table, refuse_unknown
from tankbench.processing.demod.registry import check_methods
from tankbench.processing.errors import ConfigError
from tankbench.processing.settings import Settings
from tankbench.processing.waveform.frame import Frame
from tankbench.processing.waveform.transmitter import MAX_SAMPLES, encode

from ...nested import as_toml, flatten, followed, following
from ...readings.calibration import Calibration
from ...refusals import located
from ...results import Limits
from .. import clock
from . import sweeps, wiring
from .campaign import AUDIO_SAMPLES_A_CYCLE, Campaign, Point
from .fingerprint import names_in
from .schedule import Schedule
from .settings import Bench, Options, Signal
from .sounding import LEVEL, Sounding

_TABLES = (
    *("campaign", "bench", "signal", "frame", "channel", "values"),
    *("sweep", "schedule", "processing", "limits", "calibration", "sounding"),
)
_MAX_SYMBOLS_IN_ALL = 1 << 27
# So many independent samples (time x bandwidth) give the noise's level to 0.09 dB.
_NOISE_SAMPLES, _LONGEST_LEAD_S = 2400, 2.0
_NOISE_LEVELS = ("channel.snr_db", "channel.noise_rms")

CampaignSource = str | os.PathLike[str] | Mapping[str, Any]


def campaign_file(name: str | os.PathLike[str]) -> Path:
    """The file that ``name`` means: a folder stands for the one that ``init`` wrote in it."""
    path = Path(name)
    return path / "campaign.toml" if path.is_dir() else path


def load_campaign(
    source: CampaignSource,
    *,
    simulated: bool = False,
    each_file: bool = True,
    sounding: bool = False,
) -> Campaign:
    """The campaign in a TOML file, or in a dict of the same tables.

    ``simulated`` reads it as ``simulate`` does: [bench] is not used, and [channel] always is.
    A folder of channels gives a point for ``each_file``, or else each shot draws one.
    For a ``sounding``, each point becomes one for each level of the probe, and is fired once.
    Raises ``ConfigError`` unless every point can be sent.
    """
    if isinstance(source, Mapping):
        return load_tables(as_toml(source), "campaign", Path.cwd(), simulated, each_file, sounding)
    path = campaign_file(source)
    if not (tables := read_toml(path)):
        raise ConfigError(f"{path}: is empty; 'tankbench init' writes a campaign to start from.")
    return load_tables(tables, str(path), path.absolute().parent, simulated, each_file, sounding)


def load_tables(
    tables: dict[str, Any],
    name: str,
    folder: Path,
    simulated: bool = False,
    each_file: bool = True,
    sounding: bool = False,
) -> Campaign:
    """The campaign of ``tables``, whose files are in ``folder``; ``name`` begins each message."""
    processing, limits = processing_of(tables, name)
    bench = _read(Bench, tables, "bench", name) if "bench" in tables else None
    probes = _read(Sounding, tables, "sounding", name)
    # Only what is used counts among a campaign's facts, so the rest may change without a restart.
    tables = {
        key: table
        for key, table in tables.items()
        if key != ("schedule" if sounding else "sounding")
    }
    if sounding:
        tables["sounding"] = as_toml(dataclasses.asdict(probes))
        tables["campaign"] = tables.get("campaign", {}) | {"repeats": 1}
    builder = _Points(
        name, folder, tables, None if simulated else bench, probes if sounding else None
    )
    campaign = Campaign(
        name,
        folder,
        tables,
        options=_read(Options, tables, "campaign", name),
        bench=builder.bench,
        schedule=_read(Schedule, tables, "schedule", name),
        processing=processing,
        limits=limits,
        points=builder.all(each_file),
    )
    _check_processing(campaign)
    if not sounding:
        _check_calibration(campaign)
    campaign.rounds(clock.now())
    return campaign


def processing_of(tables: Mapping[str, Any], name: str) -> tuple[Settings, Limits]:
    """How a campaign's captures are processed. This needs none of the files that it names."""
    refuse_unknown(tables, _TABLES, name)
    for key, table in tables.items():
        if not isinstance(table, dict):
            raise ConfigError(f"{name}: {key} must be a table; put its keys below a line [{key}].")
    _read(Options, tables, "campaign", name)
    if not followed(tables.get("calibration")):  # or else it is read at each point
        _read(Calibration, tables, "calibration", name)
    processing = _sound_speed(tables) | tables.get("processing", {})
    settings = from_table(Settings, processing, f"{name} [processing]")
    return settings, _read(Limits, tables, "limits", name)


def _sound_speed(tables: Mapping[str, Any]) -> dict[str, Any]:
    """The campaign's speed of sound, if it states one, as a default for other tables."""
    return {
        key: value for key, value in tables.get("campaign", {}).items() if key == "sound_speed_m_s"
    }


def _read[T](cls: type[T], tables: Mapping[str, Any], key: str, name: str) -> T:
    return from_table(cls, tables.get(key, {}), f"{name} [{key}]")


def _check_processing(campaign: Campaign) -> None:
    """Refuse now the mistakes that would otherwise show only when the captures are processed."""
    settings, where = campaign.processing, f"{campaign.source} [processing]"
    with located(where):
        check_methods(settings.methods)
    if unrun := [name for name in campaign.limits.methods if name not in settings.methods]:
        raise ConfigError(
            f"{campaign.source} [limits]: '{unrun[0]}' is not among the methods that are run "
            f"({', '.join(settings.methods)}); correct it, or add it in [processing]."
        )
    fewest = min(len(wiring.inputs(campaign.bench, point)) for point in campaign.points)
    if max(settings.hydrophones or (1,)) > fewest:
        raise ConfigError(
            f"{where}: hydrophones is {list(settings.hydrophones or ())}, but only {fewest} are "
            "recorded; they count from 1, in the order of [bench] channels."
        )


def _check_calibration(campaign: Campaign) -> None:
    bench, calibrated = campaign.bench, "sensitivity_db" in campaign.tables.get("calibration", {})
    with located(f"{campaign.source} [calibration]"):
        if calibrated and bench and bench.audio and bench.range_v == "auto":
            raise ConfigError(
                "sensitivity_db needs volts: set range_v in [bench] to the peak voltage at which "
                "the sound card's input reaches full scale."
            )
        for point in campaign.points:
            hydrophones = len(wiring.inputs(campaign.bench, point))
            point.calibration.check(hydrophones, *point.frame.occupied_hz)


class _Points:
    """Makes the points; those with equal tables share one frame or channel."""

    def __init__(
        self,
        name: str,
        folder: Path,
        tables: dict[str, Any],
        bench: Bench | None,
        sounding: Sounding | None,
    ) -> None:
        self._sounding = sounding
        self.name, self.folder, self.tables, self.bench = name, folder, tables, bench
        self.real = bench is not None and not bench.emulated
        self._made: dict[str, Any] = {}
        self._symbols = 0

    def all(self, each_file: bool) -> tuple[Point, ...]:
        known = {
            "frame": list(KEYS),
            "signal": [field.name for field in dataclasses.fields(Signal)],
            "channel": ["snr_db", "acceleration_m_s2", "model", *self.tables.get("channel", {})],
            "values": list(self.tables.get("values", {})),
        }
        with located(f"{self.name} [sweep]"):
            combinations = sweeps.combinations(self.tables.get("sweep", {}), known)
            self._refuse_idle(list(combinations[0]))
            if each_file and not self.real:
                combinations = [one for swept in combinations for one in self._by_file(swept)]
                if len(combinations) > sweeps.MAX_POINTS:
                    raise ConfigError(
                        f"with each file of the channel's folder there are {len(combinations)} "
                        f"points; the limit is {sweeps.MAX_POINTS}. Split the campaign."
                    )
        if self._sounding:
            levels_db = self._sounding.levels_db
            combinations = [
                swept | {LEVEL: level_db} for swept in combinations for level_db in levels_db
            ]
        return tuple(self._point(number, swept) for number, swept in enumerate(combinations, 1))

    def _by_file(self, swept: dict[str, Any]) -> list[dict[str, Any]]:
        """A point whose channel is a folder, as a point for each file in it."""
        table = sweeps.with_values("channel", self.tables.get("channel", {}), swept)
        name = table.get("file")
        if table.get("model") != "uwa-channels" or not isinstance(name, str):
            return [swept]
        return [swept | {"channel.file": one} for one in names_in(name, self.folder)] or [swept]

    def _refuse_idle(self, keys: list[str]) -> None:
        """A sweep that changes nothing would give a plausible, flat and wrong curve."""
        used = wiring.setup_names(self.bench)
        if self.bench and any(extra.is_hook for extra in self.bench.extra):
            used |= set(keys)  # A hook is given every value.
        if not self.real:
            used |= followed(self.tables.get("channel"))
        # A range that varies together with a position needs no instrument of its own.
        used |= followed(self.tables.get("calibration")) & sweeps.companions(
            self.tables.get("sweep", {}), used
        )
        silent = (
            self.tables.get("channel", {}).get("noise") == "none" and "channel.noise" not in keys
        )
        for key in keys:
            if key.startswith("values.") and key not in used:
                raise ConfigError(
                    f"{key} would have no effect: "
                    + (
                        f"no setup command of a [[bench.extra]] holds {{{key}}}."
                        if self.bench
                        else "it is for extra instruments, and a simulation has none; nor does "
                        f"[channel] hold {{{key}}}."
                    )
                    + " Use it, or remove it from the sweep."
                )
            if key in _NOISE_LEVELS and silent and key not in used:
                raise ConfigError(
                    f'{key} would have no effect: [channel] has noise = "none". Choose a kind of '
                    "noise, or remove it from the sweep."
                )
            if key.startswith("channel.") and self.real and key not in used:
                raise ConfigError(
                    f"{key} would have no effect: [channel] is emulated, and this bench is "
                    "reached by its addresses. Remove it from the sweep, or pass it to a channel "
                    f"emulator box as {{{key}}} in a setup command of a [[bench.extra]]."
                )

    def _point(self, number: int, swept: dict[str, Any]) -> Point:
        where = self.name + f" at point {number} ({sweeps.describe(swept)})" * bool(swept)
        audio = self.bench is not None and self.bench.audio
        # These messages begin with their table, which follows a file's name with no colon.
        with located(where, ": " if swept else " "):
            tables = {
                name: sweeps.with_values(name, self.tables.get(name, {}), swept)
                for name in sweeps.SWEPT_TABLES
            }
            values = flatten({"values": tables["values"]}) | swept
            with located("[channel]"):
                tables["channel"] = following(tables["channel"], values)
            with located("[calibration]"):
                measured = following(self.tables.get("calibration", {}), values)
            frame = self._shared(self._frame, tables["frame"])
            signal = from_table(Signal, self._lead(frame) | tables["signal"], "[signal]")
            described, probe = frame, self._sounding and self._sounding.probe_for(frame)
            if self._sounding and probe:
                frame = self._made.setdefault(repr(probe), probe.as_frame())
                signal = self._sounding.signal_at(signal, swept[LEVEL])
            channel = self._shared(self._channel, tables["channel"])
            if not self.real and (pair := f"{id(channel)} {id(frame)}") not in self._made:
                with located("[channel]"):
                    channel.check(frame)
                self._made[pair] = True
            point = Point(number, swept, frame, signal, None if self.real else channel, {}, audio)
            point = dataclasses.replace(
                point, calibration=self._shared(self._calibration, measured)
            )
            if probe:
                point = dataclasses.replace(point, probe=probe, replaced=described)
            _check_rate(point, AUDIO_SAMPLES_A_CYCLE if audio else 2.5 if self.bench else 2.0)
        if self.bench is None:
            return point
        tables["frame"] = tables["frame"] | described.layout()
        tables["signal"] = vars(signal) | {"sample_rate_hz": point.sample_rate_hz}
        with located(where):
            self.bench.check_amplitude(signal.amplitude_vpp)
            wiring.playback(self.bench, point)
            wiring.acquisition(self.bench, point)
            setup = wiring.setups(self.bench, flatten(tables) | swept)
        return dataclasses.replace(point, setup=setup)

    def _lead(self, frame: Frame) -> dict[str, float]:
        """Calibrated levels deserve a longer look at the noise, unless ``lead_s`` is given."""
        if "sensitivity_db" not in self.tables.get("calibration", {}):
            return {}
        low_hz, high_hz = frame.occupied_hz
        lead_s = min(_NOISE_SAMPLES / (high_hz - low_hz), _LONGEST_LEAD_S)
        return {"lead_s": max(round(lead_s, 3), Signal.lead_s)}

    def _shared(self, make: Any, table: dict[str, Any]) -> Any:
        key = make.__name__ + json.dumps(table, sort_keys=True, default=str)
        if key not in self._made:
            self._made[key] = make(table)
        return self._made[key]

    def _frame(self, table: dict[str, Any]) -> Frame:
        frame = frame_from_table(table, self.folder, "[frame]", DEFAULT_SEED)
        self._symbols += frame.blocks * frame.carriers
        if self._symbols > _MAX_SYMBOLS_IN_ALL:
            raise ConfigError(
                f"[frame]: the sweep's frames hold more than {_MAX_SYMBOLS_IN_ALL} symbols in all; "
                "split the campaign."
            )
        if frame.seed is None:
            with located("[frame]"):
                encode(frame)  # refuses unknown symbols
        return frame

    def _calibration(self, table: dict[str, Any]) -> Calibration:
        return from_table(Calibration, table, "[calibration]")

    def _channel(self, table: dict[str, Any]) -> Channel:
        return channel_from_table(_sound_speed(self.tables) | table, self.folder, "[channel]")


def _check_rate(point: Point, least_per_cycle: float) -> None:
    rate = point.sample_rate_hz
    least_hz = least_per_cycle * point.highest_hz * (1 + max(point.signal.doppler, 0))
    if rate <= least_hz:
        raise ConfigError(
            f"[signal]: sample_rate_hz {rate:g} is too low for a band that reaches "
            f"{point.highest_hz:g} Hz; use more than {least_hz:g}, or leave it out."
        )
    hydrophones = point.channel.hydrophones if point.channel else 1
    samples = (point.signal.lead_s + point.recorded_s) * rate * hydrophones
    if samples > MAX_SAMPLES:
        raise ConfigError(
            f"[signal]: a shot would have {samples:.3g} samples; the limit is {MAX_SAMPLES}. "
            "Lower sample_rate_hz or shorten the frame."
        )
