"""TOML tables to dataclasses, and atomic files."""

import datetime as dt
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import pytest

from tankbench.datasets.atomic import replacing
from tankbench.datasets.parsing.text import read_text, read_toml
from tankbench.datasets.parsing.toml_tables import from_table
from tankbench.processing.errors import ConfigError


@dataclass(frozen=True)
class Inner:
    gain_db: float

    def __post_init__(self):
        if self.gain_db > 60:
            raise ConfigError("gain_db is too high.")


@dataclass(frozen=True)
class Outer:
    count: int = 1
    mode: Literal["a", 1] = "a"
    load: float | Literal["high"] | None = None
    size_m: tuple[float, float] = (1, 1)
    stages: tuple[Inner, ...] = ()
    start: dt.datetime | None = None
    file: Path | None = None
    extra: dict[str, int] = field(default_factory=dict)


def test_a_table_becomes_a_dataclass():
    table = {"count": 2.0, "load": "high", "size_m": [1, 2.5], "stages": [{"gain_db": 3}]}
    table |= {"start": "2030-01-02T03:04:05Z", "file": "a", "extra": {"b": 1}}
    outer = from_table(Outer, table, "here")
    start = dt.datetime(2030, 1, 2, 3, 4, 5, tzinfo=dt.UTC)
    assert outer == Outer(2, "a", "high", (1, 2.5), (Inner(3),), start, Path("a"), {"b": 1})
    assert (type(outer.count), type(outer.size_m[0])) == (int, float)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"cont": 1}, "here: unknown key 'cont'. Did you mean 'count'?"),
        ({"count": 1.5}, "here: count is 1.5; give a whole number."),
        ({"count": True}, "here: count is True; give a whole number."),
        ({"count": float("inf")}, "here: count is inf; give a whole number."),
        ({"mode": True}, "here: mode is True; give one of: 'a', 1."),
        ({"load": float("nan")}, "here: load is nan; give a number, or one of: 'high'."),
        ({"size_m": [1]}, "here: size_m is [1]; give a list of 2 in [ ], each a number."),
        ({"stages": [{}]}, "here stages #1: gain_db is missing; give a number."),
        ({"stages": [{"gain_db": 99}]}, "here stages #1: gain_db is too high."),
        (3, "here: is 3; give a table of key = value lines."),
    ],
)
def test_a_wrong_table_names_the_key_and_the_remedy(table, message):
    with pytest.raises(ConfigError) as caught:
        from_table(Outer, table, "here")
    assert str(caught.value) == message


def test_repairs_leave_valid_toml_as_it_is(tmp_path):
    text = (
        'a = "x # \\"y\\" \\u00e9 \\\\s\\n\u00a0" # it\'s\n'
        'b = \'\'\'#\\s"\'\'\'\'\nc = """\n# \\\n  "q""""\n"d#" = [\'"\', \'\', ""]\n'
    )
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    assert read_toml(tmp_path / "a.toml") == tomllib.loads(text)


def test_text_in_an_unknown_code_page_is_not_guessed(tmp_path):
    (tmp_path / "a.txt").write_bytes(b"one\r\ntw\xf8")
    with pytest.raises(ConfigError, match=r"a\.txt line 2"):
        read_text(tmp_path / "a.txt")


def test_a_file_is_replaced_whole_or_not_at_all(tmp_path):
    path = tmp_path / ("é" * 125 + ".csv")
    with replacing(path) as temporary:
        temporary.write_bytes(b"first")
        assert temporary.name.startswith(".") and not path.exists()
    with pytest.raises(KeyboardInterrupt), replacing(path) as temporary:
        temporary.write_bytes(b"second")
        raise KeyboardInterrupt
    assert [entry.read_bytes() for entry in tmp_path.iterdir()] == [b"first"]
