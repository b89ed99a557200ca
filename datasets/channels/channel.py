"""A channel: every stage from the generator's waveform to the hydrophones' samples."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tankbench.processing import checks
from tankbench.processing.errors import ConfigError
from tankbench.processing.interpolation import interpolate
from tankbench.processing.waveform.frame import Frame, checked_frame
from tankbench.processing.waveform.transmitter import highest_hz

from .impairments.interferers import Interferers
from .impairments.motion import Motion, OwnMotion
from .impairments.noise import Noise
from .impairments.projector import Projector
from .medium import Medium, ModelledWater, Response
from .models.paths import ListedPaths
from .stage import Sent

MAX_SAMPLES = 1 << 27


@dataclass(frozen=True)
class Propagated:
    """A simulated recording, and the truth about it.

    Attributes
    ----------
    samples : float32 array [n, hydrophones]
        Passband, with noise.
    sample_rate_hz : float
    truth : dict
        Plain values, ready for JSON: arrival times, motion, SNR and the strongest paths.
    arrays : dict of str to array
        What is too long for ``truth``, such as every path.
    """

    samples: NDArray[np.float32]
    sample_rate_hz: float
    truth: dict[str, Any]
    arrays: dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Channel:
    """Amplifier and transducer, water, motion, then noise. Make one with `channel_from_table`.

    Attributes
    ----------
    model : str
        The name of the propagation model.
    medium, motion, projector, noise, interferers
        The stages, each holding its own keys of the ``[channel]`` table.
    """

    model: str = "four-path"
    medium: Medium = field(default_factory=ListedPaths)
    motion: Motion = field(default_factory=Motion)
    projector: Projector = field(default_factory=Projector)
    noise: Noise = field(default_factory=Noise)
    interferers: Interferers = field(default_factory=Interferers)

    @property
    def hydrophones(self) -> int:
        """The number of columns that ``apply`` returns."""
        return self.medium.outputs

    @property
    def tail_s(self) -> float:
        """How long the channel rings after the waveform's end, motion aside."""
        return self.medium.spread_s + self.projector.ring_s

    def check(self, frame: Frame) -> None:
        """Raise ``ConfigError`` if a measured channel or noise does not cover the frame."""
        self.motion.check(frame.duration_s + self.tail_s)
        self.projector.check(frame)
        self.medium.check(frame)
        self.noise.check(frame, self.medium.has_noise)

    def apply(
        self,
        waveform: ArrayLike,
        sample_rate_hz: float,
        frame: Frame,
        rng: np.random.Generator,
        lead_s: float = 0.0,
        length: int | None = None,
    ) -> Propagated:
        """Pass a waveform through the channel.

        Parameters
        ----------
        waveform : float array [n]
            Passband samples that begin where the frame does.
        sample_rate_hz : float
        frame : Frame
            Only its band and timing are used, to set the SNR.
        rng : numpy.random.Generator
            Draws the fading, the waves' phase and the noise.
        lead_s : float
            The time of the first arrival in the result.
        length : int, optional
            The samples to return; by default, until the echoes end.
        """
        least_hz = 2 * highest_hz(checked_frame(frame))
        rate = checks.number("sample_rate_hz", sample_rate_hz, least_hz, 1e10, above=True)
        checks.instance("rng", rng, np.random.Generator, ", such as numpy.random.default_rng(1)")
        lead_s = checks.number("lead_s", lead_s, -3600, 3600)
        self.check(frame)
        waveform = _checked(waveform)
        natural = waveform.size + (max(lead_s, 0) + self.tail_s) * rate
        if length is not None:
            length = checks.integer("length", length, 1, MAX_SAMPLES)
        if max(natural, length or 0) * self.hydrophones > MAX_SAMPLES:
            raise ConfigError(
                f"{self.hydrophones} hydrophones of {max(natural, length or 0):.3g} samples pass "
                f"the limit of {MAX_SAMPLES} in all; lower the sample rate or shorten the frame."
            )

        # Each stage draws from its own stream, so a sweep of noise or motion keeps the fading.
        medium_rng, wave_rng, noise_rng = map(np.random.default_rng, rng.integers(2**63, size=3))
        motion = self.motion
        if motion.wave_phase_deg is None:
            motion = dataclasses.replace(motion, wave_phase_deg=float(wave_rng.uniform(0, 360)))
        sent = self.projector.radiate(waveform, rate, frame)
        response = self.medium.respond(sent, medium_rng)
        received, start = _move(response, sent, motion, lead_s, self.hydrophones)

        def arrival_s(path: tuple[float, OwnMotion], sent_s: float = 0.0) -> float:
            return lead_s + motion.plus(path[1]).arrives_at(path[0] + sent_s)

        # Zero guards and silences carry no energy of their own, and so do not count as time.
        duty = (frame.block_s + frame.guard_s * (frame.guard == "cp")) / frame.block_period_s
        powers = np.zeros(self.hydrophones)
        for n, path in enumerate(response.strongest):
            begin, end = (round(arrival_s(path, t) * rate) - start for t in frame.payload_span_s)
            energy = np.square(received[n, begin:end], dtype=np.float64).sum()
            powers[n] = energy / max((end - begin) * duty, 1)

        length = max(start + received.shape[1], 1) if length is None else length
        samples, noise_truth = self.noise.draw(
            powers, length, rate, frame, noise_rng, response.noises
        )
        if self.interferers.interferer_db:
            line = self.medium if isinstance(self.medium, ModelledWater) else ListedPaths()
            places_s = np.arange(self.hydrophones) * line.spacing_m / line.sound_speed_m_s
            self.interferers.add(samples, rate, frame, powers.mean(), lead_s, places_s, noise_rng)
            noise_truth |= {key: list(own) for key, own in vars(self.interferers).items()}
        begin, end = max(start, 0), min(start + received.shape[1], length)
        if begin < end:
            samples[:, begin:end] += received[:, begin - start : end - start]
        main = response.strongest[0]
        span_s = arrival_s(main, frame.duration_s) - arrival_s(main)
        truth = {
            "model": self.model,
            "hydrophones": self.hydrophones,
            **dataclasses.asdict(motion),
            "mean_doppler": frame.duration_s / span_s - 1,
            "first_arrival_s": [arrival_s(path) for path in response.first],
            "strongest_arrival_s": [arrival_s(path) for path in response.strongest],
            "signal_rms": np.sqrt(powers).tolist(),
            **noise_truth,
            **response.truth,
        }
        return Propagated(np.ascontiguousarray(samples.T), rate, truth, response.arrays)


def _checked(waveform: ArrayLike) -> NDArray[np.float32]:
    samples = np.asarray(waveform)
    if samples.ndim == 2 and samples.shape[1] == 1:
        samples = samples[:, 0]
    if samples.ndim != 1 or not samples.size or samples.dtype.kind not in "fiu":
        raise ConfigError(
            f"waveform is {samples.dtype} of shape {samples.shape}; give real passband samples [n]."
        )
    if not np.isfinite(samples).all():
        raise ConfigError("waveform holds NaN or infinity; give the samples that are sent.")
    return samples.astype(np.float32)


def _move(
    response: Response, sent: Sent, common: Motion, lead_s: float, hydrophones: int
) -> tuple[NDArray[np.float32], int]:
    """[hydrophones, n] the sum of the parts, each scaled in time, and the index of its start."""
    rate = sent.sample_rate_hz
    start = math.floor(lead_s * rate)
    received = np.zeros((hydrophones, 0), np.float32)
    for part in response.parts:
        motion = common.plus(part.motion)
        shift = lead_s * rate - part.origin
        if motion.still and abs(shift - round(shift)) < 1e-6:
            begin, moved = round(shift), part.samples
        else:
            begin, end = (
                round((lead_s + motion.arrives_at((index - part.origin) / rate)) * rate)
                for index in (0, part.samples.size)
            )
            sent_s = motion.sent_at(np.arange(begin, end) / rate - lead_s)
            moved = interpolate(part.samples, part.origin + sent_s * rate, sent.taps)
        before = max(start - begin, 0)
        after = max(begin + moved.size - start - received.shape[1], 0)
        if before or after:
            received, start = np.pad(received, ((0, 0), (before, after))), start - before
        received[part.hydrophone, begin - start : begin - start + moved.size] += moved
    return received, start
