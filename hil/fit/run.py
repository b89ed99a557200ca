"""Fit a description to a file, and write it without harming any input."""

import os
from pathlib import Path

from tankbench.datasets.descriptions.frame_file import named_files
from tankbench.datasets.descriptions.writer import write_description
from tankbench.datasets.formats import ReadOptions, open_recording
from tankbench.processing.dsp.pieces import hydrophone_numbers
from tankbench.processing.errors import ConfigError, InputError
from tankbench.processing.fitting.fit import fit_description
from tankbench.processing.fitting.result import Fit, FittedKey, Guess
from tankbench.processing.settings import Settings, checked_settings
from tankbench.processing.waveform.frame import Frame
from tankbench.processing.waveform.scheme import WAVEFORM

from .guess import guess_of, read_guess


def _check_target(out: Path, inputs: list[Path], overwrite: bool) -> None:
    if out.suffix.lower() != ".toml" or out.is_dir():
        raise ConfigError(f"{out}: is no name for a description; give --out NAME.toml.")
    if not out.exists():
        return
    if any(os.path.exists(one) and out.samefile(one) for one in inputs):  # noqa: PTH110
        raise ConfigError(f"{out}: is an input of this fit; give --out another name.")
    if not overwrite:
        raise ConfigError(f"{out}: exists; give --out another name, or add --overwrite.")


def fit_frame(
    path: str | os.PathLike[str],
    guess: str | os.PathLike[str] | Frame | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    settings: Settings | None = None,
    read_options: ReadOptions | None = None,
    overwrite: bool = False,
) -> Fit:
    """Find the description of the frames in a reception, or of a sent waveform.

    Parameters
    ----------
    path : path
        The recording.
    guess : path or Frame, optional
        A description that may be wrong; as a file, it may hold any few keys. A capture's own frame
        is the guess if there is no other.
    out : path, optional
        The TOML file to write, with its arrays beside it. It may not be an input.
    settings : Settings, optional
        ``hydrophones``, ``max_doppler`` and ``threshold`` are used.
    read_options : ReadOptions, optional
        For files that do not describe themselves.
    overwrite : bool
        Whether an existing ``out`` may be replaced.

    Returns
    -------
    Fit
        Its ``frame`` is the description, and ``works`` says whether that explains the signal.
        Printing it tells what was changed, how surely, and what the signal cannot tell.

    Examples
    --------
    >>> import soundfile
    >>> from tankbench import Frame, transmit
    >>> soundfile.write("sent.wav", transmit(Frame(carriers=256, seed=1), 96_000), 96_000)
    >>> frame = fit_frame("sent.wav").frame
    >>> frame.carriers, frame.guard, frame.guard_s
    (256, 'cp', 0.016)
    """
    path, settings = Path(path), checked_settings(settings)
    inputs, given, resized = [path], Guess(), list[FittedKey]()
    if isinstance(guess, Frame):
        given = guess_of(guess)
    elif guess is not None:
        guess = Path(guess)
        given, resized = read_guess(guess)
        inputs += [guess, *named_files(guess)]
    if out is not None:
        _check_target(Path(out), inputs, overwrite)
    with open_recording(path, read_options or ReadOptions()) as recording:
        if guess is None and recording.frame:
            given = guess_of(recording.frame)
        if given.keys.get("scheme") == WAVEFORM:
            raise ConfigError("a frame that is a waveform has no keys to fit; process it as it is.")
        try:
            hydrophone_numbers(recording.channels, settings.hydrophones)
            fit = fit_description(recording, given, settings)
        except InputError as error:
            raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
        fit.source, fit.notes = f"{fit.source} {path.name}", list(recording.notes)
    fit.findings[:0] = resized
    if out is not None:
        Path(out).parent.mkdir(parents=True, exist_ok=True)
        fit.files = write_description(fit.frame, out, str(fit).splitlines(), fit.withheld)
    return fit
