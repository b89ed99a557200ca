"""Choose the command, run it, and turn its errors into a message and an exit status."""

import argparse
import atexit
import gc
import importlib
import io
import sys
from collections.abc import Sequence

import tankbench

# Only the chosen command's module is imported, and it imports its work inside run(), so that
# --help answers at once.
COMMANDS = {
    "demo": "run a small campaign on emulated instruments, through to a report",
    "process": "demodulate recordings or captures into frames.csv and report.html",
    "report": "rebuild a report from stored results, or compare several runs",
    "init": "write a commented campaign.toml that runs as it is",
    "check": "prove a bench with one low-level shot",
    "run": "run or resume a campaign, then process it",
    "emulate": "serve emulated instruments on this machine",
    "simulate": "write synthetic captures, with no instruments",
    "reproduce": "run the three sweeps of the PS-FFT paper",
    "info": "describe recordings, captures and frame descriptions",
    "import": "turn recordings into captures",
    "export": "write a recording, or a frame's waveform, as WAV or SigMF",
}

_EPILOG = (
    "exit status: 0 done; 1 some input, point or limit failed (the rest is still written); "
    "2 wrong usage or configuration. See 'tankbench COMMAND --help'."
)


def _parser(argv: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tankbench", description=tankbench.__doc__, epilog=_EPILOG, allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {tankbench.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in argv[:1]:
            module = importlib.import_module(f"{__package__}.{name}_command")
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    argv = sys.argv[1:] if argv is None else list(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A Windows console or log file may not be able to spell a file's name.
            stream.reconfigure(errors="backslashreplace")
    args = _parser(argv).parse_args(argv)
    # Loading the libraries makes a million lasting objects. Looking through them for garbage, as
    # they come and again at the exit, would take a third of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)

    from tankbench.processing.errors import ConfigError, TankbenchError

    try:
        return int(args.run(args))
    except TankbenchError as error:
        print(f"tankbench: {error}", file=sys.stderr)
        return 2 if isinstance(error, ConfigError) else 1
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(
            f"tankbench: {where}{error.strerror or error}. "
            "Check the path, its permissions, the free disk space, and that no other program, "
            "such as a spreadsheet, has it open.",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        print("tankbench: interrupted; what was finished is kept.", file=sys.stderr)
        return 1
