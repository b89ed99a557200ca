"""Files that people type, decoded in one place, as editors and spreadsheets save them."""

import codecs
import os
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from tankbench.processing.errors import ConfigError

MAX_TEXT_BYTES = 64 << 20
MAX_TOML_BYTES = 4 << 20
_UNDECODED = "\ufffd"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
]
# Strings and comments, so that a repair never reaches inside one by mistake.
_TOML_TOKEN = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}|'
    r"'''.*?'{3,5}|'[^'\n]*'|#[^\n]*|"
    r'"(?P<basic>(?:\\[^\n]|[^"\\\n])*)"|(?P<space>[\u00a0\u202f\u200b\ufeff])',
    re.DOTALL,
)
_VALID_ESCAPE = re.compile(r'\\(?:[btnfr"\\]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})')
_MISREAD_BACKSLASH = str.maketrans({"\b": "/b", "\t": "/t", "\n": "/n", "\f": "/f", "\r": "/r"})


def encoding_of(head: bytes) -> str:
    """The codec for a file that begins with ``head``. It leaves a byte-order mark in the text."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # UTF-16 with no mark: every other byte of plain text is zero.
    even, odd = head[0:512:2].count(0), head[1:512:2].count(0)
    if max(even, odd) > len(head[:512]) / 4 and min(even, odd) <= max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def read_text(
    path: str | os.PathLike[str], *, strict: bool = True, limit: int = MAX_TEXT_BYTES
) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with no byte-order mark and \\n line ends.

    A legacy code page cannot be told from its bytes, so it is refused; with ``strict=False`` its
    letters become U+FFFD instead, which suits files whose words do not matter.
    """
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise ConfigError(f"{path}: no such file; check the path.") from None
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read ({error.strerror}); check the path.") from None
    if len(data) > limit:
        raise ConfigError(f"{path}: is over {limit >> 20} MB, the limit; is it the right file?")
    text = data.decode(encoding_of(data), "replace").lstrip("\ufeff").rstrip("\x1a\0")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise ConfigError(f"{path}: is not a text file; save it as plain text, in UTF-8.")
    if strict and _UNDECODED in text:
        raise _not_unicode(path, text, text.index(_UNDECODED))
    return text


def _not_unicode(path: str | os.PathLike[str], text: str, position: int) -> ConfigError:
    line = text.count("\n", 0, position) + 1
    return ConfigError(
        f"{path} line {line}: holds a letter in an unknown code page; save the file as UTF-8."
    )


def _repair(token: re.Match[str]) -> str:
    if token["space"]:
        return " "
    # "data\symbols.csv" is not TOML, and can only be a Windows path.
    if token["basic"] and "\\" in _VALID_ESCAPE.sub("", token["basic"]):
        return token[0].replace("\\", "\\\\")
    return "" if token[0].startswith("#") else token[0]


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The tables of a TOML file. Comments may be in any code page."""
    text = _TOML_TOKEN.sub(_repair, read_text(path, strict=False, limit=MAX_TOML_BYTES))
    if _UNDECODED in text:
        raise _not_unicode(path, text, text.index(_UNDECODED))
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ConfigError(f"{path}: its brackets are nested too deeply.") from None
    except ValueError as error:
        place = re.search(r" \(at line (\d+), column \d+\)", str(error))
        if not place:
            raise ConfigError(f"{path}: is not valid TOML: {error}.") from None
        line = text.split("\n")[int(place[1]) - 1].strip()[:80]
        reason = str(error)[: place.start()]
        raise ConfigError(f"{path} line {place[1]}: {reason}: {line}\n{_remedy(line)}") from None


def _remedy(line: str) -> str:
    if re.search("[“”‘’„]", line):
        return 'Use straight quotes ("), not the curly ones of a word processor.'
    if re.search(r"=\s*-?(\d+,\d+|\.\d+|\d+\.)\s*$", line):
        return "Write numbers like 0.016 or 32000: digits on both sides of a point, and no commas."
    if re.search(r"=\s*(true|false|yes|no)\s*$", line, re.IGNORECASE):
        return "Give each key once, and write true or false in lower case."
    return "Give each key once, as key = value, with text in quotes and numbers without units."


def resolve_path(name: str, folder: str | os.PathLike[str]) -> Path:
    """The file that a TOML file in ``folder`` calls ``name``, whichever system it was typed on.

    Backslashes separate folders, even where TOML has read "data\\tx.wav" as holding a tab. Where
    the exact name is absent, the one file that differs only in case or accent encoding is taken.
    """
    name = name.translate(_MISREAD_BACKSLASH).replace("\\", "/").replace("\0", "")
    path = Path(folder) / (Path(name).expanduser() if name.startswith("~/") else name)
    try:
        return _ignoring_case(path)
    except OSError:
        return path


def _ignoring_case(path: Path) -> Path:
    if path.exists() or path.parent == path:
        return path

    def folded(entry: Path) -> str:
        return unicodedata.normalize("NFC", entry.name).casefold()

    parent = _ignoring_case(path.parent)
    matches = [entry for entry in parent.iterdir() if folded(entry) == folded(path)]
    return matches[0] if len(matches) == 1 else path
