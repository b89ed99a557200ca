"""Coherent and time-differential detection, whose reference passes from block to block.

The reference is the channel from the pilots or the last known block, or else the block before. A
single FFT stops there. With several outputs, the combiner sweeps each block up and down against
that reference, and the reference is then found again from the cleaner cells.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..compiled import compiled_in_place
from ..dsp.arrays import TINY, power
from ..estimate.cells import KnownSymbols, decided, known_symbols
from ..estimate.channel.rotation import RotationTracker, nearest_multiple, rotate
from ..estimate.channel.wiener import ChannelEstimator
from ..estimate.scale.within_blocks import expected_rotations
from ..reception import Reception
from ..waveform.frame import Frame
from ..waveform.grid import DATA, NULL, PILOT, UNSCORED
from ..waveform.scheme import COHERENT
from .combiner import NO_SHIFTER, Adaptation, noise_shares, sweep
from .result import Demodulation

Cells = NDArray[np.complex128]

# A block is swept again while its error power falls by this factor, at most so many times.
_PROGRESS, _MAX_PASSES = 0.9, 8
# Pilots that move from block to block are gathered over at most this many blocks beforehand.
_LOOK_AHEAD = 8
# A block whose errors have this many times the power of the last one's was struck by something.
_STRUCK = 4.0
# Fewer known cells than this cannot teach the weights anything but their own noise.
_TRAINING_PILOTS = 32
# Half the distance between points, squared, over the noise power, at which the step is halved.
_HALF_STEP_MARGIN = 2.0


class _Detector:
    """The weights [H, J, K] of every carrier, and what they made of each block so far."""

    def __init__(
        self,
        outputs: NDArray[np.complex64],
        reception: Reception,
        first_weights: NDArray[np.float64],
        adaptation: Adaptation,
        shifter: Cells,
    ) -> None:
        self._shifter = shifter
        self.reception, self.frame, self.adaptation = reception, reception.frame, adaptation
        self.z = outputs[..., self.frame.occupied]
        hydrophones, blocks, _, carriers = self.z.shape
        sent = self.frame.cells.roles[:, self.frame.occupied] != NULL
        self.x = np.einsum("hj,hnjk->hnk", first_weights.astype(np.float32), self.z).astype(complex)
        power = np.mean(np.abs(self.x[:, sent]) ** 2, axis=1)
        self.scales = 1 / np.sqrt(np.where(power > 0, power, 1))
        self.x *= self.scales[:, None, None]
        self.weights = np.repeat(first_weights[..., None], carriers, 2).astype(np.complex64)
        self.noise = noise_shares([one.snr for one in reception.hydrophones])
        self.references = np.zeros_like(self.x)
        self.soft, self.decided = np.zeros((2, blocks, carriers), complex)
        self.reliability = np.zeros((blocks, carriers))
        self._running, self._up = np.array([self.noise, np.full(hydrophones, 2.0)]), True
        self.adaptive = self.z.shape[2] > 1 and adaptation.step > 0
        self._confidence = _confidence(reception)
        if self.adaptive:
            some = self.z[:, :: 1 + blocks // 8] * self.scales[:, None, None, None].astype("f")
            self._covariance = (some @ some.conj().swapaxes(2, 3)).sum(axis=1)
            self._power = self._output_power(self.weights)

    def combined(self, block: int) -> Cells:
        """[H, K] one block through the present weights."""
        if not self.adaptive:
            return self.x[:, block].copy()
        # Noise makes the weights shrink; if the reference followed, both would shrink away.
        gains = np.sqrt(self._power / self._output_power(self.weights)) * self.scales[:, None]
        cells: Cells = (self.weights.conj() * self.z[:, block]).sum(axis=1)
        return cells * gains

    def detect(
        self,
        block: int,
        symbols: KnownSymbols,
        tracker: RotationTracker,
        before: Cells | None,
        estimators: Sequence[ChannelEstimator] = (),
    ) -> None:
        """Decide one block against the reference ``before`` [H, K], once that is rotated onto it.

        With ``estimators`` the reference is the channel, which the block's pilots correct. Without,
        it is the block before; None takes that through the weights that this block ends up with.
        """
        error, rotation, differential = np.inf, tracker.last, not estimators
        for passes in range(_MAX_PASSES + 1 if self.adaptive else 1):
            if passes:
                self._adapt(block, symbols, differential)
            self.x[:, block] = x = self.combined(block)
            reference = self.combined(block - 1) if before is None else before.copy()
            if reference.any():
                rotation = tracker.find(x, reference, self.noise, symbols)
                reference = rotate(reference, rotation)
            for h, estimator in enumerate(estimators):
                reference[h] = estimator.estimate(block, x[h], reference[h], self.noise[h])
            self.references[:, block] = reference
            earlier, error = error, self._decide(block, symbols, differential)
            if not error < _PROGRESS * earlier:
                break
        tracker.last = rotation

    def _sweep(
        self,
        z: NDArray[np.complex64],
        scales: NDArray[np.float64],
        weights: NDArray[np.complex128],
        block: int,
        symbols: KnownSymbols,
        differential: bool,
    ) -> tuple[Cells, NDArray[np.float64], NDArray[np.complex64]]:
        up, self._up = self._up, not self._up
        z, references = np.ascontiguousarray(z[:, None]), self.references[:, block, None].copy()
        sent = int(np.count_nonzero(symbols.roles != NULL))
        share = int(np.count_nonzero(symbols.roles == PILOT)) / max(sent, 1)
        step = self.adaptation.step * max(self._confidence, share)
        adaptation = self.adaptation._replace(step=step)
        errors, levels = self._running
        shifter = self._shifter if weights.shape[1] > 1 else NO_SHIFTER
        state = z, scales, weights, errors, levels
        return sweep(*state, symbols, adaptation, shifter, up, references, differential)

    def _decide(self, block: int, symbols: KnownSymbols, differential: bool) -> float:
        """Join the hydrophones; return the error power, as their geometric mean."""
        x, ones = self.x[:, block], np.ones(len(self.x))
        z, weights = x[:, None].astype(np.complex64), ones[:, None].astype(complex)
        soft, reliability, _ = self._sweep(z, ones, weights, block, symbols, differential)
        self.soft[block], self.reliability[block] = soft[0], reliability[0]
        _decide_all(soft[0], symbols, self.decided[block])
        used = (symbols.roles[0] == DATA) | (symbols.roles[0] == PILOT)
        if count := np.count_nonzero(used):
            misses = x - self.references[:, block] * self.decided[block]
            self.noise = power(misses) @ used / count + 1e-9
        return math.exp(np.log(self.noise).sum() / len(x))

    def _adapt(self, block: int, symbols: KnownSymbols, differential: bool) -> None:
        """Sweep up and down. The mean of the two has neither's lag, and half the noise."""
        running = self.weights[..., 0 if self._up else -1].astype(complex)
        one, other = (
            self._sweep(self.z[:, block], self.scales, running, block, symbols, differential)[2]
            for _ in range(2)
        )
        self.weights = (one + other) / 2

    def _output_power(self, weights: NDArray[np.complex64]) -> NDArray[np.float32]:
        """[H, K] the mean power that ``weights`` would give, up to a factor."""
        return (weights.conj() * (self._covariance @ weights)).real.sum(axis=1) + 1e-30


@compiled_in_place
def _decide_all(soft: Cells, symbols: KnownSymbols, out: Cells) -> None:
    for k in range(soft.size):
        out[k] = decided(symbols, 0, k, soft[k])


def _confidence(reception: Reception) -> float:
    """The share of the step that decisions are given, by how sure the noise leaves them.

    Decisions that are often wrong no longer pull the weights back, which then wander off.
    """
    snr = sum(one.snr for one in reception.hydrophones) / (1 + (reception.frame.scheme != COHERENT))
    margin = snr * reception.frame.alphabet.min_distance**2 / 4
    return 1.0 if math.isnan(snr) else 1 - 1 / (1 + (margin / _HALF_STEP_MARGIN) ** 4)


def first_block(frame: Frame) -> int:
    """Where detection starts: the first block that is rich in pilots, if any has them.

    If all are, it starts in mid-frame, where the time scale that was removed fits best.
    """
    if frame.scheme != COHERENT:
        return 0
    counts = (frame.cells.roles == PILOT).sum(axis=1)
    rich = counts >= counts.max() / 2
    return frame.blocks // 2 if rich.all() else int(rich.argmax())


def detect_block_by_block(
    outputs: NDArray[np.complex64],
    reception: Reception,
    first_weights: NDArray[np.float64],
    adaptation: Adaptation,
    shifter: Cells,
) -> Demodulation:
    """A coherent or time-differential frame from its filter banks' ``outputs`` [H, N, J, ≥K]."""
    frame = reception.frame
    detector = _Detector(outputs, reception, first_weights, adaptation, shifter)
    symbols = known_symbols(frame).at(np.s_[:, frame.occupied])
    soft, weight = np.zeros(frame.symbol_shape, complex), np.zeros(frame.symbol_shape)
    rotations = (_coherent if frame.scheme == COHERENT else _time_differential)(detector, symbols)
    rows = slice(frame.blocks - len(soft), None)
    soft[:, frame.occupied] = detector.soft[rows] * np.exp(-1j * rotations)[:, None]
    weight[:, frame.occupied] = detector.reliability[rows]
    return Demodulation(soft, weight=weight)


def _coherent(detector: _Detector, symbols: KnownSymbols) -> NDArray[np.float64]:
    """Detect every block; return [N] the phase that is still to be taken off each."""
    counts = np.count_nonzero(symbols.pilots, axis=1)
    if not counts.any():
        return np.zeros(len(counts))
    anchor = first_block(detector.frame)
    _follow_channel(detector, symbols, anchor)
    rotations, known = np.zeros(len(counts)), np.flatnonzero(counts)
    if not counts.all():
        after, before = detector.references[:, 1:], detector.references[:, :-1]
        totals = np.append(0, np.cumsum(_slips(detector, before)))
        # Each block takes its phase from pilots on one side. Between two blocks that have them,
        # the sides part where the channel changed most, since a slip is likeliest there.
        changes = np.abs((after * before.conj()).sum(axis=2)).sum(axis=0)
        changes = 1 - 2 * changes / (power(after) + power(before) + TINY).sum(axis=(0, 2))
        partings = [a + int(changes[a:b].argmax()) for a, b in itertools.pairwise(known)]
        rotations = totals - totals[known[np.searchsorted(partings, np.arange(len(counts)))]]
    return rotations


def _follow_channel(detector: _Detector, symbols: KnownSymbols, anchor: int) -> None:
    """Detect the blocks outwards from ``anchor``, which has pilots."""
    reception, count = detector.reception, len(symbols.roles)
    covered = np.logical_or.accumulate(symbols.pilots[anchor : anchor + _LOOK_AHEAD] != 0).sum(1)
    ahead = list(range(anchor, anchor + int(covered.argmax())))
    rehearsal = [*ahead, *(n + 1 for n in reversed(ahead))]

    def follow(blocks: Sequence[int], channel: Cells) -> Cells:
        tracker = RotationTracker(len(channel), detector.frame.alphabet, fit_gain=True)
        for n in blocks:
            known, noise, last = symbols.at(slice(n, n + 1)), detector.noise, tracker.last
            detector.detect(n, known, tracker, channel, estimators)
            if known.pilots.any():
                channel = detector.references[:, n]
            elif (detector.noise > _STRUCK * noise).all():
                tracker.last = last  # its decisions are guesses, so the next block goes by the last
            else:  # a gain that decisions found is not kept, lest a fade take the channel along
                channel = detector.references[:, n] / np.exp(tracker.last[:, 2:])
        return channel

    for _ in range(2):
        first = detector.x[:, :count].copy()
        estimators = [
            ChannelEstimator(first[h], symbols.pilots, detector.noise[h], one, reception.frame)
            for h, one in enumerate(reception.hydrophones)
        ]
        channel = follow([*rehearsal, anchor], np.zeros_like(first[:, 0]))
        weights, noise = detector.weights, detector.noise
        for blocks in (range(anchor + 1, count), range(anchor - 1, -1, -1)):
            follow(blocks, channel)
            detector.weights, detector.noise = weights, noise
        # The delay profile is learnt again if the weights removed much that had blurred it.
        change = np.abs(detector.x[:, :count] - first)[:, symbols.pilots != 0] ** 2
        if not (change.mean(axis=1) > noise).any():
            break


def _time_differential(detector: _Detector, symbols: KnownSymbols) -> NDArray[np.float64]:
    """Detect every block; return [N-1] the phase that is still to be taken off each."""
    frame = detector.frame
    roles, values = (a[:1, frame.occupied] for a in (frame.cells.roles, frame.cells.values))
    pilots = np.where(roles == PILOT, values, 0)
    trained = np.count_nonzero(pilots) >= _TRAINING_PILOTS
    if trained:  # the known cells of the first block train the weights, as in a coherent frame
        roles = np.where(roles == PILOT, PILOT, UNSCORED).astype(np.int8)
        _follow_channel(detector, symbols._replace(roles=roles, pilots=pilots), 0)
    tracker = RotationTracker(len(detector.x), frame.alphabet, fit_gain=False)
    for n in range(1, frame.blocks):
        before = detector.x[:, n - 1] if trained or n > 1 else None
        detector.detect(n, symbols.at(slice(n - 1, n)), tracker, before)
    blind = ~symbols.pilots.any(axis=1)
    return _slips(detector, detector.x[:, :-1]) * blind if blind.any() else np.zeros(blind.size)


def _slips(detector: _Detector, before: Cells) -> NDArray[np.float64]:
    """[N-1] the steps of the symmetry that each block's rotation from ``before`` missed."""
    frame, references = detector.frame, detector.references
    best = int(detector.noise.argmin())
    cells = np.zeros((frame.blocks, frame.carriers), complex)
    cells[:, frame.occupied] = references[best] * detector.decided
    expected = expected_rotations(detector.reception.hydrophones[best].blocks, cells, frame)
    found = np.angle((references[best, 1:] * before[best].conj()).sum(axis=1))
    return nearest_multiple(expected - found, frame.alphabet.symmetry)
