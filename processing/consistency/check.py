"""Check one reception: a quick look clears most frames, and only the rest are searched."""

import dataclasses
import math

import numpy as np

from ..settings import Settings
from ..sync.reception import Reception
from ..waveform.frame import Frame
from .band import can_map, wrong_band
from .delays import block_steps_s
from .evidence import symbol_evidence
from .guard import measure_guard, wrong_guard
from .mismatch import Mismatch
from .pairs import SIGNIFICANCE, blind_pairs, known_pairs, match, symmetry
from .search import find_blocks, is_mild, other_frame, place_carriers
from .symbols import wrong_symbols
from .tracking import Track, measure_shifts, shift_error
from .view import PADDING, BlockView

_QUICK_TRIALS = np.array([-1, 0, 1]) / PADDING
_QUICK_SHIFT = 0.04  # spacings; interference of -23 dB
_HOPELESS_NOISE = 2.0  # an SNR of -3 dB explains any error rate
_FEW_CELLS = 256  # so few can match in part although another band was sent
_DEFAULTS = Settings()


def check_description(
    reception: Reception, frame: Frame, settings: Settings | None = None
) -> Mismatch | None:
    """Whether a received frame is what its description says.

    A mismatch is reported only where another description explains the signal and motion, noise
    and echoes cannot. The result does not depend on any demodulator.
    """
    view, found = BlockView(reception, frame), list[Mismatch]()
    if view.noise > _HOPELESS_NOISE:
        found = _wrong_band(view)
    elif not looks_right(view):
        found = diagnose(view, settings or _DEFAULTS)[1]
    if not found:
        return None
    return dataclasses.replace(found[0], note=" ".join(one.note for one in found))


def looks_right(view: BlockView) -> bool:
    """Whether the first and last blocks match where the front end cut them."""
    frame, known = view.frame, known_pairs(view.frame)
    order, kept = symmetry(frame)
    pairs = known if known.complete or kept < 0.5 else blind_pairs(frame, order)
    if not pairs.blocks.size:
        return False
    ends = 1 if pairs.counts[0] > 500 and frame.blocks % 2 == 0 else 2
    blocks = np.union1d(pairs.blocks[:ends], pairs.blocks[-ends:])
    spectra = view.spectra(view.described_starts_s()[blocks], view.scale)
    found = match(spectra, PADDING, pairs, blocks, _QUICK_TRIALS)
    coherence, count = float(found.coherence[1]), float(pairs.counts[blocks].sum())
    distortion = pairs.distortion(coherence)
    if not is_mild(view, pairs, coherence) or found.evidence[1] < SIGNIFICANCE:
        return False
    lower, upper = measure_shifts(found, _QUICK_TRIALS).mean(axis=0)
    tolerance = _QUICK_SHIFT + 2 * shift_error(pairs, coherence, count)
    if max(abs(lower + upper), abs(lower - upper)) > 2 * tolerance:
        return False
    scatter_s = frame.block_s / (2 * np.pi) * math.sqrt(distortion * blocks.size / count)
    spread_s = frame.block_s / (2 * np.pi) * math.sqrt(2 * view.selectivity)
    late_s = np.abs(view.lateness_s(found.sums[1], pairs)).max()
    if (
        late_s
        > max(frame.block_s / 400, 1 / view.width_hz) + 3 * scatter_s / coherence + spread_s / 4
    ):
        return False
    if blocks.size > 1:
        cells = spectra[[0, -1], : PADDING * view.carriers : PADDING]
        if not abs(block_steps_s(view, cells, pairs, blocks[[0, -1]])[0]) < 0.25 / view.width_hz:
            return False
    if pairs is known:
        return True
    if known.blocks.size:
        first = known.blocks[:1]
        spectra = view.spectra(view.described_starts_s()[first], view.scale)
        pilots = match(spectra, PADDING, known, first)
        late_s = abs(view.lateness_s(pilots.sums[0], known)[0])
        return pilots.coherence[0] > 0.9 * coherence and late_s < frame.block_s / (4 * order)
    return False


def _wrong_band(view: BlockView) -> list[Mismatch]:
    reception, frame = view.reception, view.frame
    if not can_map(frame):
        return []
    return list(filter(None, [wrong_band(reception, frame, symbol_evidence(reception, frame))]))


def diagnose(
    view: BlockView, settings: Settings, thorough: bool = False
) -> tuple[Track, list[Mismatch]]:
    """The blocks as they lie, and the first things to mend. ``thorough`` looks further."""
    frame = view.frame
    reach_s = frame.block_s / 2 + thorough * (frame.block_s + 2 * frame.gap_s)
    max_doppler = 1.1 * settings.max_doppler + 1e-4
    track, lengths = find_blocks(view, max_doppler, reach_s), list[Mismatch]()
    if track.found.any():
        track, lengths = place_carriers(view, track, thorough)
    guard = measure_guard(view, track, track.starts_s)
    first = wrong_guard(view, track, guard) or wrong_symbols(view, track, guard)
    if not (first or track.found.any()):
        first = other_frame(view, max_doppler)
    if view.carriers * frame.blocks < _FEW_CELLS or not (first or track.found.any()):
        first = next(iter(_wrong_band(view)), first)
    return track, [first] if first else lengths
