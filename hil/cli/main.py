"""Choose the command, run it, and turn its errors into a message and an exit status."""

import argparse
import atexit
import contextlib
import gc
import importlib
import io
import logging
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tankbench

from .failures import PipeSafeOutput, explain

# Only the chosen command's module is imported, and it imports its work inside run(), so that
# --help answers at once.
COMMANDS = {
    "demo": "run a small campaign on emulated instruments, through to a report",
    "process": "demodulate recordings or captures into frames.csv and report.html",
    "fit": "write a frame description from a reception or a sent waveform",
    "report": "rebuild a report from stored results, or compare several runs",
    "plot": "save the plots of any one frame of a finished run, or of any two columns",
    "init": "write a commented campaign.toml that runs as it is",
    "check": "prove a bench with one low-level shot",
    "sound": "measure a tank's echoes, response, noise and linearity, and advise on the frame",
    "run": "run or resume a campaign, then process it",
    "status": "say how a campaign is going, without disturbing it",
    "emulate": "serve emulated instruments on this machine",
    "simulate": "write synthetic captures, with no instruments",
    "curve": "simulate error-rate curves in memory, to a number of errors at each point",
    "reproduce": "run the three sweeps of the PS-FFT paper",
    "info": "describe recordings, captures and frame descriptions",
    "import": "turn recordings into captures",
    "export": "write a recording, or a frame's waveform, as WAV or SigMF",
}

_DEBUG_HELP = "show tracebacks and the detailed log"
_EPILOG = (
    "exit status: 0 done; 1 some input, point or limit failed (the rest is still written); "
    "2 wrong usage or configuration. See 'tankbench COMMAND --help'."
)


def _parser(argv: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tankbench", description=tankbench.__doc__, epilog=_EPILOG, allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {tankbench.__version__}")
    parser.add_argument("--debug", action="store_true", help=_DEBUG_HELP)
    chosen = next((word for word in argv if word != "--debug"), None)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"{__package__}.commands.{name}_command")
            module.configure(command)
            command.add_argument(
                "--debug", action="store_true", default=argparse.SUPPRESS, help=_DEBUG_HELP
            )
            command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    argv = sys.argv[1:] if argv is None else list(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A Windows console or log file may not be able to spell a file's name.
            stream.reconfigure(errors="backslashreplace")
    output: Any = sys.stdout and PipeSafeOutput(sys.stdout)  # None under pythonw
    with contextlib.redirect_stdout(output):
        try:
            return _run(_parser(argv).parse_args(argv))
        finally:
            print(end="", flush=True)


def _run(args: argparse.Namespace) -> int:
    # Loading the libraries makes a million lasting objects. Looking through them for garbage, as
    # they come and again at the exit, would take a third of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if args.debug:
        logging.basicConfig(format="%(asctime)s %(name)s: %(message)s")
        logging.getLogger("tankbench").setLevel(logging.DEBUG)
    try:
        return int(args.run(args))
    except (Exception, KeyboardInterrupt) as error:
        logging.getLogger("tankbench").debug("The command failed.", exc_info=True)
        out = getattr(args, "out", None)
        return explain(error, Path(out) if out else None)
