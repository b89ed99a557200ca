"""A file of variables as a recording: its signal's hydrophones, rate, pings and gaps."""

import itertools
import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from tankbench.processing.errors import InputError

from ..binary import given_center
from ..cache import remembered
from ..labels import seems_sent, sort_channels
from ..options import ReadOptions
from ..recording import PiecedRecording, Recording
from ..timing.axis import TimeFit, best_axis, fit_axis, names_time, unit_in
from ..timing.gaps import Gap
from ..timing.rate import Rate, from_interval, from_number, settle_rate
from .choice import (
    choose_signal,
    is_rising_vector,
    nearest,
    rising_columns,
    scalars,
    setting,
    spelled,
)
from .variables import Variable, listing, split_name, stacked

# Names in lower case, from the surest to the least: how to read each, and whether it is in doubt.
_RATE = r"(f_?s|f_?samp(le|ling)?|sr|s_?rate|samp(le|ling)?_?(rate|freq|frequency))(_?hz)?"
_INTERVAL = r"t_?interval|samp(le|ling)_?(interval|period)(_s)?|x_?inc(rement)?|wf_increment"
_RATE_NAMES = (
    (_RATE, from_number, False),
    (r"fs_(?!.*[km]hz)\w+|fs\d|\w+_(fs|samp(le|ling)_?rate)(_?hz)?|rate", from_number, True),
    (_INTERVAL, from_interval, False),
    (r"dt|delta_?t", from_interval, True),
)
VOLTS = "volts_per_unit"  # the attribute that a reader makes of a stated unit
_CENTERS = r"(f_?c|cent(er|re)(_?freq|_?frequency)?|carrier_?freq(uency)?)(_?hz)?"


class _Reading:
    """How to read a file's variables. It keeps no variable, so that it outlasts the open file."""

    def __init__(self, path: Path, variables: list[Variable], options: ReadOptions) -> None:
        signal, passed_over = choose_signal(path, variables, options.variable)
        first = signal[0]
        first.samples(0, 0)  # an array that cannot be read says so now
        self.names, self.stack = [v.name for v in signal], first.columns
        self.variable = first.family if signal[1:] else first.name
        self.notes: tuple[str, ...] = ()
        if passed_over:
            self.notes += (
                f"The signal is taken from {self.variable}, passing over {listing(passed_over)}; "
                "--variable names another.",
            )
        if seems_sent(first.family) and options.variable is None:
            self.notes += (f"Its only signal, {self.variable}, is named like a sent waveform.",)
        if (pings := sum(v.pings for v in signal)) > 1 and options.variable is None:
            self.notes += (
                f"{listing(signal)} is read as {pings} separate receptions of {first.channels} "
                "channel(s), end to end.",
            )
        in_column = self._sort_columns(first)
        self.scaling = _stated_scaling(variables, first, self.channels.used)
        stated, unsure = _named_rate(path, variables, signal, options)
        # A vector that only rises may be of frequencies or ranges, so it is the last resort.
        guess = not (stated or options.sample_rate_hz)
        self.axis, unnamed = (
            (in_column, False) if in_column else _times_beside(variables, signal, guess)
        )
        timed = self.axis.rates() if self.axis else []
        if guess and not timed and (others := scalars([v for v in variables if v.size == 1][:20])):
            raise InputError(
                f"{path}: has no sample rate named like fs among {spelled(others)}; give it in "
                "Hz with --sample-rate."
            )
        self.rate, notes = settle_rate(path, stated + timed, options.sample_rate_hz)
        if (unnamed if timed else unsure) and not options.sample_rate_hz:
            notes += (
                f"The sample rate, {self.rate.hz:.10g} Hz, is taken from {self.rate.source}.",
            )
        self.notes += notes + (self.axis.notes() if self.axis else ())
        self.center_hz = None
        if first.dtype.kind == "c" or self.channels.are_iq:
            unsaid = options.center_hz is None
            named = unsaid and setting(path, variables, signal, _CENTERS, "--center-frequency")
            self.center_hz = named[1] if named else given_center(path, options)

    def _sort_columns(self, signal: Variable) -> TimeFit | None:
        """Set apart the columns that are no hydrophones, and fit the one that tells the time."""
        columns = range(signal.channels)
        names = [split_name(name)[-1] for name in signal.columns] or [""] * signal.channels
        head = signal.head() if columns[1:] else signal.samples(0, 0)
        axes = {c: head[:, c] for c in rising_columns(signal, names)} if columns[1:] else {}
        kinds = dict.fromkeys(axes, "a time or a count")
        for c in columns if columns[1:] and signal.pings == 1 and not self.names[1:] else ():
            if np.isnan(head[:, c]).all() and all(np.isnan(p).all() for p in signal.pieces(c)):
                kinds[c] = "nothing"
        if len(kinds) == len(columns):
            axes, kinds = {}, {}
        self.channels = sort_channels(names, kinds, evident=axes if signal.columns else ())
        best = best_axis(axes, names)
        return None if best is None else fit_axis(signal.pieces(best), unit_in(names[best]))


def _stated_scaling(
    variables: list[Variable], signal: Variable, used: list[int]
) -> tuple[list[float], list[float]]:
    """Each channel's factor and offset: NetCDF's packing, and then a unit such as mV."""
    numbers = {v.name: v for v in variables if "@" in v.name}

    def stated(column: int, key: str, default: float) -> float:
        found = numbers.get(f"{signal.columns[column] if signal.columns else signal.name}@{key}")
        value = float(found.whole().item()) if found else default
        return value if math.isfinite(value) and value else default

    return (
        [stated(c, "scale_factor", 1.0) * stated(c, VOLTS, 1.0) for c in used],
        [stated(c, "add_offset", 0.0) * stated(c, VOLTS, 1.0) for c in used],
    )


def _times_beside(
    variables: list[Variable], signal: list[Variable], any_name: bool
) -> tuple[TimeFit | None, bool]:
    """A vector of times that is as long as the signal, and whether its name leaves doubt."""
    own = {variable.name for variable in signal}
    alike = [v for v in variables if v.size == signal[0].length and v.name not in own]
    found = [
        v
        for v in nearest(alike, signal[:1])
        # A stack's columns have been looked at already.
        if v.name not in signal[0].columns
        and (any_name or names_time(v.steps[-1]))
        and is_rising_vector(v)
    ]
    names = [v.steps[-1] for v in found]
    if (best := best_axis({n: v.head()[:, 0] for n, v in enumerate(found)}, names)) is None:
        return None, False
    axis = fit_axis(found[best].pieces(0), unit_in(names[best]), found[best].name)
    return axis, not names_time(names[best])


def _named_rate(
    path: Path, variables: list[Variable], signal: list[Variable], options: ReadOptions
) -> tuple[list[Rate], bool]:
    """The rate that a number beside the signal gives, and whether its name leaves doubt."""
    # Elsewhere a spacing is as likely that of carriers or hydrophones.
    tektronix = [("spacing", from_interval, False)] if signal[0].steps[-1] == "Data" else []
    for pattern, read, unsure in [*_RATE_NAMES, *tektronix]:
        try:
            found = setting(path, variables, signal, pattern, "--sample-rate")
        except InputError:  # several that differ
            if options.sample_rate_hz is None:
                raise
            break
        # An interval of 1 is LabVIEW's default, for samples that were given none.
        if found and (read is from_number or found[1] < 1):
            return [read(found[1], found[0])], unsure
    return [], False


class _VariableRecording(PiecedRecording):
    def __init__(self, path: Path, format: str, signal: list[Variable], reading: _Reading) -> None:
        self._pings = [(variable, ping) for variable in signal for ping in range(variable.pings)]
        self._starts = [0, *itertools.accumulate(variable.length for variable, _ in self._pings)]
        self._used = reading.channels.used
        self._dtype = dtype = np.result_type(*{variable.dtype for variable in signal})
        rate = reading.rate
        super().__init__(path, format, rate.hz, self._starts[-1], len(self._used))
        if dtype.kind in "iu" and dtype.itemsize <= 4:
            self.code_range = np.iinfo(dtype).min, np.iinfo(dtype).max
        self.notes, self.center_hz = reading.notes + reading.channels.notes, reading.center_hz
        self.state_scale(*reading.scaling)
        self.named_iq = reading.channels.are_iq and dtype.kind != "c"
        self.record("sample_rate_hz", rate_source=rate.source, left_out=reading.channels.left_out)
        gaps = [Gap(start, None) for start in self._starts]
        if reading.axis:
            gaps += reading.axis.gaps(rate.hz)
            self.stamp = reading.axis.stamp(rate.hz)
        self.set_gaps(gaps)

    def _piece(self, index: int, start: int, stop: int) -> NDArray[Any]:
        variable, ping = self._pings[index]
        part = variable.samples(start, stop, ping).astype(self._dtype, copy=False)
        return part if variable.channels == self.channels else part[:, self._used]


def open_signal(
    path: Path, file: BinaryIO, format: str, variables: list[Variable], options: ReadOptions
) -> Recording:
    """The one plausible signal among the ``variables`` of ``file``, at the rate beside it."""
    reading = remembered(file, options, lambda: _Reading(path, variables, options))
    by_name = {variable.name: variable for variable in variables}
    signal = [
        by_name.get(name) or stacked(name, [by_name[column] for column in reading.stack])
        for name in reading.names
    ]
    recording = _VariableRecording(path, format, signal, reading)
    if format != "npy":
        recording.metadata["variable"] = reading.variable
        recording.record("variable", variable=reading.variable)
    return recording
