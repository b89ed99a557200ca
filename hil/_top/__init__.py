"""Testbench and offline processor for underwater acoustic OFDM."""

from typing import TYPE_CHECKING

from tankbench.hil.lazy import lazy_names as _lazy_names

__version__ = "0.1.0"


# It stands here because processing and instruments both derive from it, and import no other folder.
class TankbenchError(Exception):
    """Base of every error whose message is meant for the user.

    The command line prints the message without a traceback. The kinds are `ConfigError`,
    `InputError` and `InstrumentError`.
    """


if TYPE_CHECKING:
    from tankbench.datasets.capture import write_capture
    from tankbench.datasets.channels import propagate
    from tankbench.datasets.channels.replay.uwa_file import write_channel
    from tankbench.datasets.descriptions.frame_file import load_frame
    from tankbench.datasets.descriptions.writer import write_description
    from tankbench.datasets.formats import ReadOptions, open_recording
    from tankbench.hil.batch import BatchResult, process, run_batch
    from tankbench.hil.campaign import run_campaign, simulate
    from tankbench.hil.curve import curve, plot_curve
    from tankbench.hil.fit.run import fit_frame
    from tankbench.hil.measuring import measure_channel
    from tankbench.hil.plotting import plot_channel, plot_columns, plot_frame, plot_results
    from tankbench.hil.report.rebuild import write_report
    from tankbench.hil.results import Limits, summarise
    from tankbench.hil.results.tables.files import read_table
    from tankbench.hil.sounding.run import sound
    from tankbench.instruments.errors import InstrumentError
    from tankbench.processing.demod.registry import register_demodulator
    from tankbench.processing.demod.result import Demodulation, NotApplicable
    from tankbench.processing.errors import ConfigError, InputError
    from tankbench.processing.fitting.result import Fit
    from tankbench.processing.measure.result import ChannelMeasurement
    from tankbench.processing.metrics import BitScore, Score, score, score_llrs
    from tankbench.processing.receiver import FrameResult, receive
    from tankbench.processing.reception import Reception
    from tankbench.processing.settings import Combiner, Settings
    from tankbench.processing.waveform.frame import Frame, Preamble
    from tankbench.processing.waveform.transmitter import transmit

__all__ = [
    "BatchResult",
    "BitScore",
    "ChannelMeasurement",
    "Combiner",
    "ConfigError",
    "Demodulation",
    "Fit",
    "Frame",
    "FrameResult",
    "InputError",
    "InstrumentError",
    "Limits",
    "NotApplicable",
    "Preamble",
    "ReadOptions",
    "Reception",
    "Score",
    "Settings",
    "TankbenchError",
    "curve",
    "fit_frame",
    "load_frame",
    "measure_channel",
    "open_recording",
    "plot_channel",
    "plot_columns",
    "plot_curve",
    "plot_frame",
    "plot_results",
    "process",
    "propagate",
    "read_table",
    "receive",
    "register_demodulator",
    "run_batch",
    "run_campaign",
    "score",
    "score_llrs",
    "simulate",
    "sound",
    "summarise",
    "transmit",
    "write_capture",
    "write_channel",
    "write_description",
    "write_report",
]


# Each name is imported on first use, so that the command line starts at once.
__getattr__ = _lazy_names(__name__)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
