"""A measured time-varying impulse response, and what the two replay formats share."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from tankbench.processing import checks
from tankbench.processing.errors import ConfigError
from tankbench.processing.measure.result import HeardNoise
from tankbench.processing.waveform.frame import Frame

from ...formats.arrays.variables import Variable
from ...formats.catalog import variables_in
from ..filters import Filtered, changing_filter
from ..medium import Medium, ReceivedSound, Response
from ..stage import MAX_SPREAD_S, Sent, margin_s, refuse_uncovered

MAX_BYTES = 4_000_000_000
MAX_VALUES = 1 << 27
# A tap or a frequency this far below the strongest counts as empty.
_EMPTY = 10 ** (-20 / 10)
_SILENT = 1e-3  # of a waveform's peak: a bench pads it with silence, which needs no channel


@contextmanager
def mat_file(path: Path, kind: str, needed: list[str], hint: str) -> Iterator[dict[str, Variable]]:
    """A MAT file's variables by name. The many errors of a wrong or damaged file become one."""
    try:
        with variables_in(path) as found:
            file = {".".join(variable.steps): variable for variable in found}
            if missing := [name for name in needed if name not in file]:
                raise ValueError(f"it lacks {', '.join(missing)}")
            yield file
    except ConfigError:
        raise
    except Exception as error:
        raise ConfigError(
            f"file {path} is not a {kind} channel ({error}); give a MAT file with {hint}."
        ) from error


def scalar(variable: Variable, path: Path, low: float, high: float) -> float:
    """The one real number in a MAT variable."""
    shape = variable.shape[::-1]
    number = variable.whole().item() if variable.size == 1 else f"an array of shape {shape}"
    return checks.number(f"{variable.steps[-1]} in {path}", number, low, high)


def refuse_oversize(shape: tuple[int, ...], path: Path) -> None:
    """Refuse an impulse response, by its shape, before it is read."""
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise ConfigError(
            f"the impulse response in {path} has the shape {shape}; the limit is {MAX_VALUES} "
            "values. Save a shorter stretch or fewer hydrophones."
        )


@dataclass(frozen=True, eq=False)
class MeasuredChannel:
    """``taps`` [time, hydrophone, delay], in complex baseband around ``center_hz``.

    ``phases`` [samples, hydrophone] were tracked at the delay rate, and if it ``drifts``, they move
    the delays too. Our own files state their band, and the length ``frame_s`` of the frame that
    began at their time 0. Their ``noises`` are over the sent density.
    """

    path: Path
    taps: NDArray[np.complex64]
    time_rate_hz: float
    delay_rate_hz: float
    center_hz: float
    doppler: float
    phases: NDArray[np.float64] | None = None
    drifts: bool = False
    stated_band_hz: tuple[float, float] | None = None
    frame_s: float | None = None
    noises: Mapping[str, HeardNoise] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.taps.shape[0] < 2 or not np.isfinite(self.taps).all():
            raise ConfigError(
                f"the impulse response in {self.path} must be finite and have at least two "
                "instants; check the file."
            )
        if not self.taps.any(axis=(0, 2)).all():
            raise ConfigError(f"a hydrophone of {self.path} holds only zeros; leave it out.")
        checks.number(f"the delay span in {self.path}, in seconds,", self.span_s, 0, MAX_SPREAD_S)

    @property
    def span_s(self) -> float:
        return self.taps.shape[2] / self.delay_rate_hz

    @property
    def duration_s(self) -> float:
        return (self.taps.shape[0] - 1) / self.time_rate_hz

    @cached_property
    def spectrum(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Passband frequencies, and the mean power response at them."""
        size = max(1024, fft.next_fast_len(2 * self.taps.shape[2]))
        rows = self.taps[:: max(1, self.taps.shape[0] // 64)]
        power = sum(np.mean(np.abs(fft.fft(row.astype(complex), size)) ** 2, 0) for row in rows)
        offsets_hz = fft.fftshift(fft.fftfreq(size, 1 / self.delay_rate_hz))
        return self.center_hz + offsets_hz, fft.fftshift(power) / len(rows)

    @property
    def band_hz(self) -> tuple[float, float]:
        """The band that the probe sounded. It is often half of what a file's rate could hold."""
        if self.stated_band_hz:
            return self.stated_band_hz
        frequencies_hz, power = self.spectrum
        width = power.size // 32
        smooth = np.convolve(np.pad(power, width, "reflect"), np.ones(width), "same")[width:-width]
        filled = np.flatnonzero(smooth >= _EMPTY * smooth.max())
        edges_hz = np.append(frequencies_hz, self.center_hz + self.delay_rate_hz / 2)
        return float(edges_hz[filled[0]]), float(edges_hz[filled[-1] + 1])

    def filter(
        self, sent: Sent, times_s: NDArray[np.float64], snapshots: Iterable[NDArray[Any]]
    ) -> Filtered:
        """``sent`` through taps that hold at ``times_s`` from its first sample."""
        band_hz = self.center_hz - self.delay_rate_hz / 2, self.center_hz + self.delay_rate_hz / 2
        delays_s = np.arange(self.taps.shape[2]) / self.delay_rate_hz
        carrier = np.exp(2j * np.pi * self.center_hz * delays_s)
        paths = ((delays_s, taps * carrier) for taps in snapshots)
        times_s = times_s - sent.origin / sent.sample_rate_hz
        return changing_filter(sent, band_hz, (0.0, self.span_s), times_s, paths)

    def gain(self, frame: Frame) -> float:
        """The factor that gives the channel a mean power gain of 1 in the frame's band."""
        band_hz = np.linspace(*frame.occupied_hz, 2048)
        return float(np.interp(band_hz, *self.spectrum).mean() ** -0.5)

    def profile(self, start_s: float, duration_s: float) -> NDArray[np.float64]:
        """[hydrophone, delay] the mean power of the taps over a stretch."""
        first = int(start_s * self.time_rate_hz)
        rows = self.taps[first : first + int(duration_s * self.time_rate_hz) + 2]
        return np.mean(np.abs(rows).astype(np.float64) ** 2, axis=0)


@dataclass(frozen=True, kw_only=True)
class Replay(Medium):
    """A stretch of a sounding, from ``start_s`` or from a random instant."""

    start_s: float | None = None
    band_hz: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if self.start_s is not None:
            checks.number("start_s", self.start_s, 0, self.sounding.duration_s)
        low_hz = self.sounding.center_hz - self.sounding.delay_rate_hz / 2
        high_hz = 2 * self.sounding.center_hz - low_hz
        for edge_hz in self.band_hz:
            checks.number("an edge of band_hz", edge_hz, low_hz, high_hz)
        if self.band_hz and (len(self.band_hz) != 2 or self.band_hz[0] >= self.band_hz[1]):
            raise ConfigError(f"band_hz is {list(self.band_hz)}; give [lowest, highest].")

    @property
    @abstractmethod
    def sounding(self) -> MeasuredChannel:
        """The measurement, for the chosen hydrophones."""

    @abstractmethod
    def play(self, sent: Sent, start_s: float) -> Iterator[Filtered]:
        """Each hydrophone's samples, and the index in them of tap 0's arrival.

        The first sample of ``sent``, silence included, meets the channel of ``start_s``.
        """

    @cached_property
    def outputs(self) -> int:
        return self.sounding.taps.shape[1]

    @cached_property
    def spread_s(self) -> float:
        return self.sounding.span_s

    def has_noise(self) -> bool:
        return bool(self.sounding.noises)

    def _room_s(self, duration_s: float) -> float:
        """The last start that leaves room for a sound of ``duration_s``; it may be negative."""
        sounding = self.sounding
        return sounding.duration_s - duration_s - sounding.span_s - 4 / sounding.delay_rate_hz

    def _refuse_longer(self, duration_s: float) -> None:
        if (self.start_s or 0) > (room_s := self._room_s(duration_s)):
            lasts_s = self.sounding.duration_s
            raise ConfigError(
                f"{self.sounding.path} lasts {lasts_s:.4g} s, and the frame with its echoes needs "
                f"{lasts_s - room_s:.4g} s from start_s = {self.start_s or 0:g}; "
                f"{'start earlier or ' * bool(self.start_s)}shorten the frame."
            )

    def check(self, frame: Frame) -> None:
        low_hz, high_hz = self.band_hz or self.sounding.band_hz
        refuse_uncovered(frame, low_hz, high_hz, str(self.sounding.path))
        self._refuse_longer(frame.duration_s + 2 * margin_s(frame))

    def _start_s(self, sent: Sent, rng: np.random.Generator) -> float:
        rate, frame_s = sent.sample_rate_hz, self.sounding.frame_s
        duration_s = sent.samples.size / rate
        if frame_s is not None or self._room_s(duration_s) < (self.start_s or 0):
            sizes = np.abs(sent.samples)
            duration_s -= (sizes[::-1] >= _SILENT * sizes.max()).argmax() / rate
        self._refuse_longer(duration_s)
        latest_s = self._room_s(duration_s)
        if frame_s is not None:  # after its frame, such a file only holds still
            latest_s = min(latest_s, max(frame_s - sent.frame.duration_s, 0))
        return float(rng.uniform(0, latest_s)) if self.start_s is None else self.start_s

    def respond(self, sent: Sent, rng: np.random.Generator) -> Response:
        sounding, rate, start_s = self.sounding, sent.sample_rate_hz, self._start_s(sent, rng)
        # In our own files, it is the frame's start that meets the channel of start_s.
        first_s = start_s - sent.origin / rate * (sounding.frame_s is not None)
        gain, motion = sounding.gain(sent.frame), (sounding.doppler, 0.0, 0.0)
        profile = sounding.profile(start_s, sent.samples.size / rate) * gain**2
        filled = profile >= _EMPTY * profile.max(axis=1, keepdims=True)
        first = filled.argmax(axis=1)
        delays_s = (np.arange(profile.shape[1]) - first.min()) / sounding.delay_rate_hz
        return Response(
            (
                ReceivedSound(n, samples * gain, origin - delays_s[0] * rate, motion)
                for n, (samples, origin) in enumerate(self.play(sent, first_s))
            ),
            first=[(float(delays_s[tap]), motion) for tap in first],
            strongest=[(float(delays_s[tap]), motion) for tap in profile.argmax(axis=1)],
            truth={
                "file": sounding.path.name,
                "start_s": start_s,
                "file_doppler": sounding.doppler,
            },
            arrays={"profile_delays_s": delays_s, "profile_powers": profile.T.astype(np.float32)},
            noises={
                kind: HeardNoise(noise.frequencies_hz, noise.covariance * gain**2)
                for kind, noise in sounding.noises.items()
            },
        )
