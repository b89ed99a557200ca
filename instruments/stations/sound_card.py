"""A sound card as a station, through PortAudio (the ``sounddevice`` package).

It has no trigger, and its latency is unknown. So a record runs from before the waveform is handed
to the card until the waveform has been heard in it, and its time 0 is that handing over.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..drivers import Acquisition, Plan, Playback, Record
from ..drivers.generators.waveform import checked_samples
from ..drivers.visa.trace import log
from ..errors import InstrumentError, LinkError, RefusedError
from .latency import find_waveform
from .sound_devices import DEFAULT_NAMES, Device, extra_settings, named, portaudio, routes
from .station import Station, record_of, refuse_silence

# A sound server or a Bluetooth link can hold two seconds of sound.
MAX_LATENCY_S = 3.0
# Long buffers cost only waiting, and ride out a busy computer.
_BUFFER_S = 0.25
# Streams that have just started drop samples, and converters fade in.
_SETTLE_S = 0.3
_LOOK_EVERY_S = 0.25
_UNMUTE = (
    "Unmute the input, and allow this program to use the microphone (on macOS, in System Settings "
    "> Privacy & Security > Microphone)."
)
_FULL_SCALE = 2**31


class _Streams:
    """What the two callbacks share with the caller. They run in PortAudio's threads."""

    def __init__(self, waveform: NDArray[np.float32], output: int, inputs: list[int]) -> None:
        self._waveform, self._output, self._inputs = waveform, output, inputs
        self.pieces: list[NDArray[np.int32]] = []
        self.recorded = self.written = 0
        self.played: int | None = None  # None until the firing
        self.dropouts: list[tuple[int, str]] = []  # each with the count of samples recorded by then

    def on_input(self, data: NDArray[np.int32], count: int, _: object, status: object) -> None:
        if status:
            self.dropouts.append((self.recorded, str(status)))
        self.pieces.append(data[:, self._inputs])
        self.recorded += count

    def on_output(self, data: NDArray[np.float32], count: int, _: object, status: object) -> None:
        if status:
            self.dropouts.append((self.recorded, str(status)))
        data.fill(0)
        if self.played is not None:
            part = self._waveform[self.played : self.played + count]
            data[: part.size, self._output] = part
            self.played += part.size
        self.written += count

    def on_both(
        self,
        heard: NDArray[np.int32],
        data: NDArray[np.float32],
        count: int,
        _: object,
        status: object,
    ) -> None:
        self.on_input(heard, count, _, status)
        self.on_output(data, count, _, None)

    def codes(self, start: int) -> NDArray[np.int32]:
        return np.concatenate(self.pieces[:])[start:]


class SoundCard(Station):
    """Plays on one device and records on the same or another. Sound flows only during a shot.

    Parameters
    ----------
    output, input : str
        The devices' names, or enough of their words; "default" is the system's choice.
    full_scale_vpp : float
        The output's volts peak to peak at digital full scale. The input's full scale is the
        acquisition's ``range_v``.
    timeout_s : float
        How long a stream may stall.
    """

    clipping_retakes = 2  # it has no wider range to go to, but a knock or a voice passes

    def __init__(self, output: str, input: str, full_scale_vpp: float, timeout_s: float) -> None:
        self._names = {"output": output, "input": input}
        self._full_scale_v, self._timeout_s = full_scale_vpp / 2, timeout_s
        self._devices: dict[str, Device] = {}
        self._routes: list[dict[str, Device]] = []  # only one, once a plan has proved it
        self._searched = self._proved = False
        self._open = contextlib.ExitStack()
        self._checked: set[tuple[str, str, int, float]] = set()

    def __str__(self) -> str:
        output, input = (self._devices[kind]["name"] for kind in self._names)
        return f"sound device '{output}'" + f" into '{input}'" * (input != output)

    def connect(self) -> None:
        audio = portaudio()
        if self._searched:  # PortAudio sees that a device has gone or come back only on starting.
            audio._terminate()
            audio._initialize()
        self._searched = True
        found = {kind: named(name, kind) for kind, name in self._names.items()}
        for kind, before in self._devices.items():
            # An unplugged card's place as the default is taken by another, at other levels.
            if all(one["name"] != before["name"] for one in found[kind]) and (
                self._names[kind] in DEFAULT_NAMES
            ):
                raise LinkError(
                    f"the default {kind} is no longer '{before['name']}'; plug that in again."
                )
            if self._proved:  # All of a run's captures come through one host API.
                found[kind] = [one for one in found[kind] if one["api"] == before["api"]]
                if not found[kind]:
                    raise LinkError(f"{self}: {before['api']} no longer has it; plug it in again.")
        self._routes = routes(found["output"], found["input"])
        self._devices = self._routes[0]
        with self._errors(LinkError):  # a sound server may still be listed when it has gone
            for kind, device in self._routes[-1].items():
                getattr(audio, f"check_{kind}_settings")(device["index"], channels=1)

    @contextlib.contextmanager
    def _errors(self, kind: type[InstrumentError], doing: str = "") -> Iterator[None]:
        try:
            yield
        except portaudio().PortAudioError as error:
            remedy = doing or "Check that it is plugged in, and that no other program holds it"
            raise kind(f"{self}: {error}. {remedy}.") from error

    def _settings(self, playback: Playback, acquisition: Acquisition) -> dict[str, dict[str, Any]]:
        """Each stream's settings. The output comes last, so that it is the first to be closed."""
        settings = {}
        for kind, highest, dtype in [
            ("input", max(acquisition.channels), "int32"),
            ("output", playback.channel, "float32"),
        ]:
            most = self._devices[kind][f"max_{kind}_channels"]
            if highest > most:
                raise RefusedError(f"{self}: it has no {kind} {highest}, only {most}.")
            settings[kind] = {
                "device": self._devices[kind]["index"],
                # A sound server mixes a pair into a mono stream, and leaves a lone third silent.
                "channels": min(highest + highest % 2, most),
                "dtype": dtype,
                "samplerate": playback.sample_rate_hz,
                **extra_settings(self._devices[kind]),
            }
        return settings

    def plan(self, points: int, playback: Playback, acquisition: Acquisition) -> Plan:
        rate = playback.sample_rate_hz
        if playback.peak_v > self._full_scale_v:
            raise RefusedError(f"{self}: its output reaches ±{self._full_scale_v:g} V at most.")
        refusals = []
        for route in self._routes:
            self._devices = route
            try:
                self._check(playback, acquisition)
            except RefusedError as refusal:
                log.debug("%s: %s is passed over: %s", self, self._devices["input"]["api"], refusal)
                refusals.append(refusal)
            else:
                self._routes, self._proved = [self._devices], True
                break
        else:
            raise refusals[0]
        window_s = acquisition.span_s + 2 * _BUFFER_S
        kept = math.ceil(window_s * rate)
        return Plan(rate, kept, 4, window_s + _SETTLE_S, kept, "none", acquisition.ranges_v)

    def _check(self, playback: Playback, acquisition: Acquisition) -> None:
        """Refuse what the present devices cannot do."""
        rate = playback.sample_rate_hz
        for kind, settings in self._settings(playback, acquisition).items():
            if (
                key := (kind, self._devices[kind]["api"], settings["channels"], rate)
            ) not in self._checked:
                with self._errors(RefusedError, f"Its {kind} may not take {rate:g} S/s"):
                    getattr(portaudio(), f"check_{kind}_settings")(**settings)
                self._checked.add(key)

    def prepare(
        self, samples: NDArray[np.float64], playback: Playback, acquisition: Acquisition
    ) -> None:
        samples = checked_samples(samples, playback)
        self.plan(samples.size, playback, acquisition)
        self._waveform = (samples * (playback.peak_v / self._full_scale_v)).astype(np.float32)
        self._playback, self._acquisition = playback, acquisition

    def state(self) -> dict[str, dict[str, Any]]:
        audio, both = portaudio(), self._settings(self._playback, self._acquisition)
        return {
            role: {
                "manufacturer": self._devices[kind]["api"],
                "host_api": self._devices[kind]["api"],
                "model": self._devices[kind]["name"],
                "serial": "",
                "firmware": audio.get_portaudio_version()[1],
                "driver": "audio",
                "resource": f"audio:{self._names[kind]}",
                "settings": {k: v for k, v in both[kind].items() if k != "extra_settings"},
            }
            for role, kind in [("generator", "output"), ("digitizer", "input")]
        }

    def shoot_all(self, on_fire: Callable[[], None]) -> tuple[Record, ...]:
        acquisition, rate = self._acquisition, self._playback.sample_rate_hz
        inputs = [channel - 1 for channel in acquisition.channels]
        streams = _Streams(self._waveform, self._playback.channel - 1, inputs)
        lead = math.ceil(acquisition.pretrigger_s * rate)
        self.safe = False
        try:
            with self._errors(LinkError):
                self._start(streams)
            start = self._settle(streams, lead, rate)
            on_fire()
            streams.played = 0
            stop = self._listen(streams, start + lead, rate)
        finally:
            self.make_safe()
            log.debug("%s: %d samples in; dropouts: %s", self, streams.recorded, streams.dropouts)
        if lost := {what for at, what in streams.dropouts if start <= at < stop + _BUFFER_S * rate}:
            raise InstrumentError(
                f"{self}: samples were lost ({', '.join(sorted(lost))}). If it goes on, close "
                "other programs or lower sample_rate_hz."
            )
        codes = streams.codes(start)[: stop - start]
        refuse_silence(self, codes, _UNMUTE)
        return (record_of(codes, _FULL_SCALE, rate, lead, acquisition),)

    def _start(self, streams: _Streams) -> None:
        """Open and start a stream each way, or one for both, which is all that ASIO allows."""
        audio, each = portaudio(), self._settings(self._playback, self._acquisition)
        log.debug("%s: opening %s with %s", self, self._devices["input"]["api"], each)
        wanted: list[tuple[Any, dict[str, Any], Any]] = [
            (audio.InputStream, each["input"], streams.on_input),
            (audio.OutputStream, each["output"], streams.on_output),
        ]
        if self._devices["input"]["api"] == "ASIO":
            both = {key: (value, each["output"][key]) for key, value in each["input"].items()}
            wanted = [
                (audio.Stream, {**both, "samplerate": both["samplerate"][0]}, streams.on_both)
            ]
        for kind, settings, callback in wanted:
            stream = kind(**settings, latency=_BUFFER_S, callback=callback)
            self._open.callback(stream.close)  # which discards what is not yet played
            stream.start()

    def _await(self, count: Callable[[], int], wanted: float) -> None:
        """Wait until a stream has moved ``wanted`` samples in all."""
        seen, since = count(), time.monotonic()
        while (now := count()) < wanted:
            if now > seen:
                seen, since = now, time.monotonic()
            if time.monotonic() - since > self._timeout_s + MAX_LATENCY_S:
                raise LinkError(f"{self}: its stream has stalled. Check that it is plugged in.")
            time.sleep(0.01)

    def _settle(self, streams: _Streams, lead: int, rate: float) -> int:
        """Let both streams get going, record ``lead`` samples, and say where those begin."""
        self._await(lambda: streams.written, (2 * _BUFFER_S + _SETTLE_S) * rate)
        self._await(lambda: streams.recorded, max(streams.recorded, _SETTLE_S * rate) + lead)
        return streams.recorded - lead

    def _listen(self, streams: _Streams, fired: int, rate: float) -> int:
        """Record until the whole shot has been heard, and return where it ends."""
        length = math.ceil(self._acquisition.duration_s * rate)
        most = round(MAX_LATENCY_S * rate)
        self._await(lambda: streams.played or 0, self._waveform.size)
        for allowed in (*range(0, most, round(_LOOK_EVERY_S * rate)), most):
            self._await(lambda: streams.recorded, fired + length + allowed)
            heard = streams.codes(fired)[: length + allowed]
            lag = find_waveform(heard, self._waveform, most, rate)
            if lag is not None and lag <= allowed:
                log.debug("%s: the waveform came back after %.3f s", self, lag / rate)
                return fired + length + lag
        log.debug("%s: the waveform did not come back", self)
        return fired + length + most

    def make_safe(self) -> None:
        self._open.close()
        self.safe = True
