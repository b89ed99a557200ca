"""Tell a sent waveform from a reception, and fit either."""

import itertools
from functools import cache

import numpy as np

from ..dsp.source import Source
from ..errors import ConfigError, InputError
from ..settings import Settings
from .excerpt import MIN_SAMPLES, Excerpt
from .proof import Proof
from .received import fit_reception, lacks_keys
from .result import Fit, Guess
from .sent import describe_sent, readings

MAX_SENT_SAMPLES = 1 << 23
# Frames are sought in this many samples of a channel, which takes a few seconds each time.
MAX_SEARCHED_SAMPLES = 1 << 26
_MAX_READINGS = 6  # of a waveform, that are put to the proof
_EXPLAINED_DB = 10  # a pause this far above the residual is a dip in the signal, and no noise
_NOISELESS_DB = -40  # a residual that no reception leaves
_EXCERPT_SAMPLES = 1 << 22
_SILENT_SHARE = (
    0.05  # of the samples that repeat the one before, in a waveform with digital silence
)


class _Beginning:
    """The first samples of a source."""

    def __init__(self, source: Source) -> None:
        self.sample_rate_hz, self.center_hz = source.sample_rate_hz, source.center_hz
        self.channels, self.read = source.channels, source.read
        self.length = min(source.length, MAX_SEARCHED_SAMPLES // source.channels)


def _signal(source: Source, start: int, count: int, settings: Settings) -> Excerpt:
    """The loudest of the channels in use, without its DC offset."""
    stop, step = min(start + count, source.length), max(_EXCERPT_SAMPLES // source.channels, 1)
    probe = np.nan_to_num(source.read(start, min(start + step, stop)), posinf=0, neginf=0)
    channels = [n - 1 for n in settings.hydrophones or range(1, source.channels + 1)]
    channel = max(channels, key=lambda n: probe[:, n].std())
    parts = [source.read(n, min(n + step, stop))[:, channel] for n in range(start, stop, step)]
    samples = np.nan_to_num(np.concatenate(parts), posinf=0, neginf=0)
    samples = samples.astype(np.result_type(samples, np.float64))
    if samples.size < MIN_SAMPLES or (samples == samples[0]).all():
        raise InputError("is silent or too short to hold a frame.")
    # The value of digital silence is the offset itself, where a mean would be a little off.
    still = samples[1:][np.diff(samples) == 0]
    offset = (
        np.median(still.real)
        if np.isrealobj(samples) and still.size > _SILENT_SHARE * samples.size
        else 0
    )
    return Excerpt(samples - offset, source.sample_rate_hz, source.center_hz)


def fit_description(source: Source, guess: Guess, settings: Settings) -> Fit:
    """The description of ``source``, which is a sent waveform or a reception."""
    # A full guess can be mended on any waveform, so only a plainly digital one is read as sent.
    signal = _signal(source, 0, MAX_SENT_SAMPLES, settings)
    failed, noisy = list[Proof](), None
    for reading in itertools.islice(readings(signal, guess, not lacks_keys(guess)), _MAX_READINGS):
        try:
            fit, proof = describe_sent(reading, guess)
        except ConfigError:
            if guess.keys and not (failed or signal.has_noise):
                raise
            continue
        explained = 10 ** ((proof.residual_db + _EXPLAINED_DB) / 20) < signal.quietest
        if not proof.doubt and (explained or not signal.has_noise):
            return fit
        failed += [proof] * bool(proof.doubt)
        if not proof.doubt:  # the tail of a transmitter's filter can pass for noise
            noisy = fit if proof.residual_db < _NOISELESS_DB else None
            break
    beginning = _Beginning(source)

    @cache
    def excerpt() -> Excerpt:
        return _from_onset(beginning, settings)

    try:
        received = fit_reception(beginning, excerpt, guess, settings)
    except InputError as error:
        if noisy:
            return noisy
        if signal.has_noise:
            raise
        raise InputError(_refusal(failed, error)) from None
    return received if received.works else noisy or received


def _refusal(failed: list[Proof], error: InputError) -> str:
    tried = "no regular OFDM blocks are in it"
    if failed:
        best = min(failed, key=lambda proof: proof.residual_db)
        tried = f"the nearest description leaves {best.residual_db:.0f} dB, and {best.doubt}"
    return (
        f"{error} As a sent waveform, {tried}, so nothing is written. Any waveform can be "
        'described with scheme = "waveform".'
    )


def _from_onset(source: Source, settings: Settings) -> Excerpt:
    """The samples from a little before the level first comes near its highest."""
    step = max(source.length // 2048, 256)
    starts = range(0, source.length, step)
    levels = np.array(
        [np.nan_to_num(source.read(n, min(n + 256, source.length))).std() for n in starts]
    )
    steady = np.minimum(levels[1:], levels[:-1]) if levels.size > 1 else levels
    onset = starts[int(np.argmax(steady > steady.max() / 2))]
    return _signal(
        source, max(onset - step - int(source.sample_rate_hz / 2), 0), _EXCERPT_SAMPLES, settings
    )
