"""What a fit starts from, and what it gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..waveform.frame import Frame


@dataclass(frozen=True)
class Guess:
    """Any few ``keys`` of a description, and how to ``build`` a frame from a full set of them."""

    keys: Mapping[str, Any] = field(default_factory=dict)
    build: Callable[[Mapping[str, Any]], Frame] = lambda keys: Frame(**keys)


@dataclass(frozen=True)
class Finding:
    """A ``key`` that the fit set or changed, in words: its ``value`` and ``how`` sure that is."""

    key: str
    value: str
    how: str


@dataclass
class Fit:
    """A fitted description.

    Attributes
    ----------
    frame : Frame
    findings : list of Finding
    questions : list of str
        What the signal cannot tell, with what was assumed and the key that answers it.
    verdict : str
        How well the description explains the signal.
    works : bool
        False if something still contradicts it, or nothing confirms it.
    """

    frame: Frame
    findings: list[Finding] = field(default_factory=list)
    questions: list[str] = field(default_factory=list)
    verdict: str = ""
    works: bool = True
