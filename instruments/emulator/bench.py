"""A generator, a channel box and a digitizer, served on loopback."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence, Sized
from typing import Any, Self

from .. import checks
from ..drivers.settings import MAX_DIGITIZERS, digitizer_roles
from ..errors import InstrumentError, RefusedError
from .box import Box
from .device import Shared
from .digitizers.scope import Scope
from .faults import INSTRUMENTS, Fault, FaultQueue, Faults, checked_role
from .generators.siglent_sdg import EmulatedSiglentSdg
from .models import DIGITIZER_MODELS, GENERATOR_MODELS, look_up
from .network.server import Server, serve_socket
from .network.vxi11 import serve_vxi11
from .quirks import checked_quirks
from .wiring import ChannelFunction, OutputEvent, Wiring

NO_FAULTS = Faults()
DEFAULT_GENERATOR, DEFAULT_DIGITIZER = "33522B", "DSOX3024T"
_NOT_RUNNING = "the emulated bench is not running; use it in a with statement."


def _scopes(models: Any, shared: Shared, noise_v: float, offsets_ppm: Any) -> list[Scope]:
    """The digitizers of one model name, or of a list of them."""
    names = models if isinstance(models, list | tuple) else [models]
    checks.integer("the number of digitizers", len(names), 1, MAX_DIGITIZERS)
    if not isinstance(offsets_ppm, list | tuple):
        offsets_ppm = [offsets_ppm] * len(names)
    if len(offsets_ppm) != len(names):
        raise RefusedError("give one clock_offset_ppm for all digitizers, or one for each.")
    scopes = [look_up("digitizer", name, DIGITIZER_MODELS)(shared) for name in names]
    for scope, role, ppm in zip(scopes, digitizer_roles(len(names)), offsets_ppm, strict=True):
        scope.role, scope.noise_v = role, checks.number("noise_v", noise_v, 0, 100)
        scope.clock_offset_ppm = checks.number("clock_offset_ppm", ppm, -1e5, 1e5)
    return scopes


class EmulatedBench:
    """Emulated instruments that any VISA client can drive. They listen inside a ``with`` block.

    Parameters
    ----------
    generator, digitizer
        Model names, such as those in ``GENERATORS`` and ``DIGITIZERS``. A list of digitizers
        share one trigger. Each takes the next four of the channel's columns, and those after the
        first are the instruments "digitizer2", "digitizer3" and so on.
    channel
        A function of (volts [samples], sample_rate_hz) that returns volts [samples] or
        [samples, hydrophones] at the same rate; None is a plain cable. It gets the voltage across
        the load, padded with zeros to the end of the digitizer's window. Its output starts at
        the trigger, or ``lead_s`` seconds before it if the function has that attribute.
    transport
        "socket" or "vxi11". A Siglent generator always uses VXI-11.
    host, ports
        Where the generator, the digitizer and the box listen; port 0 is any free one.
    load_ohms
        What is really connected to the generator's 50-ohm output.
    clock_offset_ppm
        How much faster the generator's clock runs than the digitizer's; 50 reads as a Doppler
        scale of +5e-5. A list has a figure for each digitizer.
    noise_v
        Rms volts of noise at the digitizer's inputs, added to 0.4 of a converter step.
    realtime
        Whether a shot takes as long as it would on hardware.
    faults
        The chances of random faults.
    seed
        Seeds the faults and the digitizer's noise.
    on_event
        Is called with each ``OutputEvent``.
    quirks
        Names of firmware quirks, such as "stale_block"; the emulator's manual page lists them.

    Examples
    --------
    >>> from tankbench.instruments import drivers
    >>> with (
    ...     EmulatedBench("33522B", "MSO44", channel=lambda volts, rate_hz: volts / 2) as bench,
    ...     drivers.connect_generator(bench.generator_resource) as generator,
    ...     drivers.connect_digitizer(bench.digitizer_resource) as digitizer,
    ... ):
    ...     tone = [math.sin(n / 10) for n in range(629)]
    ...     generator.load(tone, drivers.Playback(192_000, peak_v=1.0))
    ...     plan = digitizer.configure(drivers.Acquisition(duration_s=0.01, highest_hz=38_000))
    ...     record = drivers.shoot(generator, digitizer)
    >>> round(record.peak_v[0], 1), bench.shots, bench.output_on
    (0.5, 1, False)
    """

    def __init__(
        self,
        generator: str = DEFAULT_GENERATOR,
        digitizer: str | Sequence[str] = DEFAULT_DIGITIZER,
        channel: ChannelFunction | None = None,
        *,
        transport: str = "socket",
        host: str = "127.0.0.1",
        ports: Sequence[int] = (0, 0, 0),
        load_ohms: float = math.inf,
        clock_offset_ppm: float | Sequence[float] = 0.0,
        noise_v: float = 0.0,
        realtime: bool = False,
        faults: Faults = NO_FAULTS,
        seed: int = 0,
        on_event: Callable[[OutputEvent], object] | None = None,
        quirks: Iterable[str] = (),
    ) -> None:
        if transport not in ("socket", "vxi11"):
            raise RefusedError(f"transport is {transport!r}; use 'socket' or 'vxi11'.")
        checks.kind("host", host, str, "an address such as '127.0.0.1'")
        checks.kind("on_event", on_event, Callable | None, "a function of one OutputEvent")
        if not isinstance(ports, Sized) or len(ports) != len(INSTRUMENTS):
            raise RefusedError("give three ports: the generator's, the digitizer's and the box's.")
        self._transport, self._host = transport, host
        self._ports = [checks.integer("a port", port, 0, 65_535) for port in ports]
        seed = checks.integer("seed", seed, 0, 2**64 - 1)
        shared = Shared(FaultQueue(NO_FAULTS, seed), realtime, checked_quirks(quirks))
        self._shared = shared
        scopes, box = _scopes(digitizer, shared, noise_v, clock_offset_ppm), Box(shared)
        self._wiring = Wiring(scopes, box, None, checks.load_ohms(load_ohms), on_event)
        self._ports += [0] * len(scopes[1:])
        source = look_up("generator", generator, GENERATOR_MODELS)(shared, self._wiring)
        self._devices = {device.role: device for device in (source, scopes[0], box, *scopes[1:])}
        for device in self._devices.values():
            device.reset()
        self.channel, self.faults = channel, faults
        self.reseed(seed)
        self._servers: dict[str, Server] = {}
        self._resources: dict[str, str] = {}

    def __enter__(self) -> Self:
        if self._servers:
            raise InstrumentError("this emulated bench is running already.")
        import scipy.fft  # noqa: F401  Loaded now, so that the first transfer cannot time out.

        self._shared.closing.clear()
        address = "127.0.0.1" if self._host in ("", "0.0.0.0") else self._host
        for device, port in zip(self._devices.values(), self._ports, strict=True):
            vxi11 = self._transport == "vxi11" or isinstance(device, EmulatedSiglentSdg)
            try:
                server = Server(device, serve_vxi11 if vxi11 else serve_socket, self._host, port)
            except OSError as error:
                self.__exit__()
                raise InstrumentError(
                    f"the emulated {device.role} cannot listen on {self._host} port {port} "
                    f"({error.strerror}); choose another port, or 0 for any free one."
                ) from error
            self._servers[device.role] = server
            place = f",{server.port}::inst0::INSTR" if vxi11 else f"::{server.port}::SOCKET"
            self._resources[device.role] = f"TCPIP::{address}{place}"
        return self

    def __exit__(self, *_: object) -> None:
        self._shared.closing.set()
        while self._servers:
            self._servers.popitem()[1].close()
        with self._shared.lock:
            self._shared.lock.notify_all()

    def _resource(self, role: str) -> str:
        if role not in self._resources:
            raise InstrumentError(_NOT_RUNNING)
        return self._resources[role]

    @property
    def generator_resource(self) -> str:
        """The generator's VISA resource."""
        return self._resource("generator")

    @property
    def digitizer_resource(self) -> str:
        """The digitizer's VISA resource."""
        return self._resource("digitizer")

    @property
    def digitizer_resources(self) -> list[str]:
        """The VISA resource of each digitizer."""
        return [self._resource(scope.role) for scope in self._wiring.scopes]

    @property
    def box_resource(self) -> str:
        """The channel box's VISA resource."""
        return self._resource("box")

    @property
    def channel(self) -> ChannelFunction | None:
        """The channel of the next shot; assign to change it."""
        return self._wiring.channel

    @channel.setter
    def channel(self, channel: ChannelFunction | None) -> None:
        checks.kind("channel", channel, Callable | None, "a function of volts and sample rate")
        self._wiring.channel = channel

    @property
    def channel_error(self) -> Exception | None:
        """The last exception from the channel; the digitizer saw no trigger in that shot."""
        return self._wiring.channel_error

    @property
    def faults(self) -> Faults:
        """The chances of random faults; assign to change them."""
        return self._shared.faults.faults

    @faults.setter
    def faults(self, faults: Faults) -> None:
        checks.kind("faults", faults, Faults, "a Faults, such as Faults(drop=0.1)")
        with self._shared.lock:
            self._shared.faults.replace(faults)

    def reseed(self, seed: int) -> None:
        """Restart the digitizer's own noise, but not the faults, from ``seed``.

        Drivers take a record that equals the one before it for stale, so vary the seed.
        """
        with self._shared.lock:
            for n, scope in enumerate(self._wiring.scopes):
                scope.reseed(checks.integer("seed", seed, 0, 2**64 - 1) + n)

    def inject(
        self,
        kind: str,
        instrument: str | None = None,
        *,
        at: str = "",
        skip: int = 0,
        late: bool = False,
    ) -> None:
        """Cause one fault.

        Parameters
        ----------
        kind
            The name of a field of ``Faults``.
        instrument
            "generator", "digitizer" or "box"; by default, whichever comes first.
        at
            A stall or drop waits for a command that contains this text.
        skip
            How many chances to let pass first.
        late
            For a stall or drop, whether the command still runs. For a short block, whether its
            header gives the short length.
        """
        with self._shared.lock:
            self._shared.faults.add(Fault(kind, instrument, at, skip, late))

    def unplug(self, *instruments: str, reboot: bool = False) -> None:
        """Begin an outage, which lasts until ``plug_in``.

        Parameters
        ----------
        *instruments
            "generator", "digitizer" or "box"; all by default.
        reboot
            Whether they also lose their settings. Otherwise only the network is lost, and an
            output that was on stays on.
        """
        for role in instruments or self._devices:
            if checked_role(role) not in self._servers:
                raise InstrumentError(_NOT_RUNNING)
            self._servers[role].reachable = False
            self._servers[role].hang_up()
            if reboot:
                with self._shared.lock:
                    self._devices[role].execute(b"*RST;*CLS")

    def plug_in(self) -> None:
        """End the outage: every instrument answers again, at the address that it had."""
        for server in self._servers.values():
            server.reachable = True

    @property
    def injected(self) -> Counter[str]:
        """How many faults of each kind have struck."""
        with self._shared.lock:
            return self._shared.faults.injected.copy()

    @property
    def output_on(self) -> bool:
        """Whether any output of the generator is on."""
        return self._wiring.output_on

    @property
    def peak_v(self) -> float:
        """The largest sample that has ever been across the load."""
        return self._wiring.peak_v

    @property
    def shots(self) -> int:
        """How many shots were played with the output on, recorded or not."""
        return self._wiring.shots

    @property
    def events(self) -> list[OutputEvent]:
        """What has happened at the generator's output: the last 100,000 events."""
        with self._shared.lock:
            return list(self._wiring.events)

    @property
    def box_settings(self) -> dict[str, str]:
        """What the box was sent, by header in capitals."""
        with self._shared.lock:
            return dict(self._wiring.box.settings)

    def commands(self, instrument: str) -> list[str]:
        """The last 10,000 messages that "generator", "digitizer" or "box" has run."""
        with self._shared.lock:
            return list(self._devices[checked_role(instrument)].log)
