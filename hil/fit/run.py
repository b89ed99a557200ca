"""Fit a description to a file, write it, and say what was done."""

import os
import textwrap
from pathlib import Path

from tankbench.datasets.descriptions.frame_file import named_files
from tankbench.datasets.descriptions.writer import write_description
from tankbench.datasets.formats import ReadOptions, open_recording
from tankbench.processing.dsp.pieces import hydrophone_numbers
from tankbench.processing.errors import ConfigError, InputError
from tankbench.processing.fitting.fit import fit_description
from tankbench.processing.fitting.result import Fit, Guess
from tankbench.processing.settings import Settings

from .guess import guess_of, read_guess

_WIDTH = 96


def _check_target(out: Path, inputs: list[Path], overwrite: bool) -> None:
    if out.suffix.lower() != ".toml" or out.is_dir():
        raise ConfigError(f"{out}: is no name for a description; give --out NAME.toml.")
    if not out.exists():
        return
    if any(os.path.exists(one) and out.samefile(one) for one in inputs):  # noqa: PTH110
        raise ConfigError(f"{out}: is an input of this fit; give --out another name.")
    if not overwrite:
        raise ConfigError(f"{out}: exists; give --out another name, or add --overwrite.")


def _report(title: str, fit: Fit) -> list[str]:
    def wrapped(text: str, first: str = "", rest: str = "") -> list[str]:
        return textwrap.wrap(
            text,
            _WIDTH,
            initial_indent=first,
            subsequent_indent=rest,
            break_long_words=False,
            break_on_hyphens=False,
        )

    lines = [title]
    for one in fit.findings:
        lines += wrapped(f"{one.key}: {one.value}  ({one.how})", "  ", "      ")
    lines += ["  Nothing was changed."] * (not fit.findings) + wrapped(fit.verdict)
    if fit.questions:
        lines.append(
            "The signal cannot tell the following. Put the answers in a guess, and fit again:"
        )
    for question in fit.questions:
        lines += wrapped(question, "  - ", "    ")
    return lines


def fit_file(
    path: Path,
    guess_path: Path | None,
    out: Path,
    options: ReadOptions,
    settings: Settings,
    overwrite: bool = False,
) -> tuple[Fit, list[str]]:
    """Write the description of the signal in ``path`` to ``out``; return it, and lines to print."""
    inputs = [path, *([guess_path, *named_files(guess_path)] if guess_path else [])]
    _check_target(out, inputs, overwrite)
    guess, resized = read_guess(guess_path) if guess_path else (Guess(), [])
    with open_recording(path, options) as recording:
        if not guess_path and recording.frame:
            guess = guess_of(recording.frame)
        try:
            hydrophone_numbers(recording.channels, settings)
            kind, fit = fit_description(recording, guess, settings)
        except InputError as error:
            raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
        notes = [f"Note: {note}" for note in recording.notes]
    fit.findings[:0] = resized
    lines = _report(f"Fitted to the {kind} {path.name}:", fit) + notes
    out.parent.mkdir(parents=True, exist_ok=True)
    written = write_description(fit.frame, out, lines)
    return fit, [*lines, f"Written: {', '.join(map(str, written))}"]
