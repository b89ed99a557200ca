"""Compile the methods' loops in a second process, while the first compiles the front end's.

This shortens only the first run after an install. The second process demodulates a small frame
that needs no front end, and numba's cache hands over what that compiled.
"""

import contextlib
import gc
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .blocks import Timing, cut_blocks
from .compiled import awaits_compiling
from .dsp.baseband import Baseband
from .metrics import sum_errors
from .receiver import MethodResult, ScoredFrame
from .reception import Found, Hydrophone, Reception
from .settings import BUILT_IN_METHODS, Settings
from .waveform.frame import Frame
from .waveform.scheme import FREQUENCY_DIFFERENTIAL
from .waveform.transmitter import analytic

_SNR = 10.0  # at which there are a few bit errors, so that soft bits are computed too


@contextlib.contextmanager
def compiling_ahead(frame: Frame, methods: Sequence[str]) -> Iterator[None]:
    """Within the block, a second process compiles what ``methods`` need for such a frame."""
    ours = [name for name in methods if name in BUILT_IN_METHODS and not frame.waveform]
    with contextlib.ExitStack() as stack:
        # Every scored frame needs that loop, so it shows whether any has been demodulated yet.
        if ours and awaits_compiling(sum_errors) and (os.process_cpu_count() or 1) > 1:
            # -P keeps a user's own files in the working directory from being imported.
            line = [sys.executable, "-P", "-m", __name__, frame.scheme, *ours]
            silent: dict[str, Any] = dict.fromkeys(
                ["stdin", "stdout", "stderr"], subprocess.DEVNULL
            )
            with contextlib.suppress(OSError):
                stack.callback(stack.enter_context(subprocess.Popen(line, **silent)).kill)
        yield


def _sample(scheme: str) -> ScoredFrame:
    """A frame in noise, as the front end would hand it over."""
    spacing = 0 if scheme == FREQUENCY_DIFFERENTIAL else 4
    frame = Frame(carriers=256, blocks=4, seed=1, scheme=scheme, pilot_spacing=spacing)
    rate_hz, rng = 2 * frame.bandwidth_hz, np.random.default_rng(0)
    sent = analytic(frame, frame.cells.values, rate_hz, frame.center_hz, np.inf)
    heard = sent / sent.std() + rng.standard_normal(2 * sent.size).view(complex) / _SNR**0.5
    baseband = Baseband(heard[None].astype(np.complex64), rate_hz, frame.center_hz)
    timing, delays_s = Timing(0.0, frame.guard_s, 0.0), np.arange(-64, 64) / rate_hz
    blocks = cut_blocks(baseband, 0, frame, 0.0, 0.0, timing, 2 * frame.carriers)
    one = Hydrophone(1, 0, 0.0, timing, blocks, 1 / _SNR, _SNR, delays_s, 1.0 * (delays_s == 0))
    reception = Reception(frame.pilots_only(), baseband, (one,), (), 0.0, 0.0)
    return ScoredFrame(Found("ok", 0.0, reception), frame, Settings())


def _demodulate_sample(scheme: str, *methods: str) -> list[MethodResult]:
    """The methods come last to first, so that the two processes meet in the middle."""
    sample = _sample(scheme)
    return [sample.outcome(method) for method in reversed(methods)]


if __name__ == "__main__":
    gc.disable()  # Compiling makes many lasting objects, and this process is brief.
    _demodulate_sample(*sys.argv[1:])
