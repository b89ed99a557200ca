"""What is released stays: released.txt lists each public name, argument and flag.

Lines are added to it when something is made public, and are never changed or taken out.
"""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

from support import ROOT

from tankbench.hil.cli.main import COMMANDS, _parser

RELEASED = Path(__file__).with_name("released.txt").read_text(encoding="utf-8").splitlines()
PAGE = (
    (ROOT / "docs" / "python-api.md").read_text(encoding="utf-8").partition("What is promised")[2]
)
DOCUMENTED = {
    module: re.findall(r"`(\w+)`", names)
    for module, names in re.findall(r"^\| `(tankbench[\w.]*)` \|([^|]*)\|", PAGE, re.M)
}


def members(thing):
    """Fields of a result, or arguments of a function or of settings, in order."""
    if dataclasses.is_dataclass(thing):
        return [field.name for field in dataclasses.fields(thing) if field.name[0] != "_"]
    if inspect.isfunction(thing) or (inspect.isclass(thing) and inspect.isfunction(thing.__init__)):
        return list(inspect.signature(thing).parameters)
    return []


def surface():
    found = {}
    for module, names in DOCUMENTED.items():
        for name in names:
            found[f"{module}.{name}"] = members(getattr(importlib.import_module(module), name))
    for command in COMMANDS:
        (choices,) = (action.choices for action in _parser([command])._actions if action.choices)
        actions = choices[command]._actions[1:]
        found[f"command {command}"] = [flag for a in actions for flag in a.option_strings]
    return found


def test_the_manual_lists_exactly_the_public_names():
    assert len(DOCUMENTED) > 5
    for module, names in DOCUMENTED.items():
        assert sorted(names) == sorted(importlib.import_module(module).__all__), module


def test_every_public_name_explains_its_parameters():
    """A class's fields may stand under Parameters or Attributes."""
    unexplained = {}
    for module, names in DOCUMENTED.items():
        for name in names:
            thing = getattr(importlib.import_module(module), name)
            if inspect.isfunction(thing) or inspect.isclass(thing):
                text = inspect.cleandoc(thing.__doc__ or "")
                sections = re.split(
                    r"^(?:Parameters|Attributes)\n-+\n", text, maxsplit=1, flags=re.M
                )
                absent = set(members(thing)) - set(re.findall(r"\w+", "".join(sections[1:])))
                if absent or not text:
                    unexplained[f"{module}.{name}"] = sorted(absent)
    assert unexplained == {}


def test_the_reference_covers_every_public_module():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert re.findall(r"^::: (.*)", page, re.M) == list(DOCUMENTED)


def test_all_that_was_released_is_still_there_and_in_order():
    now = surface()
    released = {name: rest.split() for name, _, rest in (line.partition(":") for line in RELEASED)}
    assert now.keys() == released.keys()
    for name, old in released.items():
        kept = [word for word in now[name] if word in old] if " " in name else now[name][: len(old)]
        assert kept == old, name
