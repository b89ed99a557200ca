"""The driver is chosen from *IDN?, and a lab can add its own."""

import sys
from types import SimpleNamespace

import pytest

from tankbench.instruments.drivers import (
    Connection,
    Digitizer,
    Identity,
    connect_digitizer,
    connect_generator,
    register_driver,
    registry,
)
from tankbench.instruments.drivers.digitizers.infiniivision import InfiniiVision
from tankbench.instruments.emulator import EmulatedBench
from tankbench.instruments.errors import RefusedError

LAB_MODULE = """
from tankbench.instruments.drivers.infiniivision import InfiniiVision

class LabScope(InfiniiVision):
    name = "lab-scope"
"""


@pytest.fixture
def bench():
    with EmulatedBench() as bench:
        yield bench


@pytest.fixture
def lab_folder(tmp_path, monkeypatch):
    (tmp_path / "lab_scope.py").write_text(LAB_MODULE, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    sys.modules.pop("lab_scope", None)


def chosen(bench, driver=None):
    with connect_digitizer(Connection(bench.digitizer_resource, driver=driver)) as digitizer:
        return digitizer.name


@pytest.mark.parametrize(
    ("reply", "name", "connectors", "has_ext"),
    [
        ("Agilent Technologies,33511B,MY1,1", "keysight-33500", 1, None),
        ("Agilent Technologies,33509B,MY1,1", "keysight-33500", 1, None),
        ("Agilent Technologies,33520B,MY1,1", "keysight-33500", 2, None),
        ("Keysight Technologies,33612A,MY1,1", "keysight-33500", 2, None),
        ("Siglent Technologies,SDG6052X-E,1,1", "siglent-sdg", 2, None),
        ("KEYSIGHT TECHNOLOGIES,MSO-X 4154A,MY1,1", "keysight-infiniivision", 4, True),
        ("KEYSIGHT TECHNOLOGIES,EDUX1052G,CN1,1", "keysight-infiniivision", 2, True),
        ("RIGOL TECHNOLOGIES,DS1104Z Plus,D1,1", "rigol-ds1000z", 4, False),
        ("RIGOL TECHNOLOGIES,DS1202Z-E,D1,1", "rigol-ds1000z", 2, True),
        ("RIGOL TECHNOLOGIES,DHO924S,D1,1", "rigol-dho", 4, False),
        ("RIGOL TECHNOLOGIES,DHO1074,D1,1", "rigol-dho", 4, True),
        ("TEKTRONIX,MSO58,C1,CF:91.1CT FV:1", "tektronix-mso", 8, False),
        ("TEKTRONIX,MSO66B,C1,CF:91.1CT FV:1", "tektronix-mso", 6, True),
    ],
)
def test_models_are_recognised(reply, name, connectors, has_ext):
    link = SimpleNamespace(identity=Identity.parse(reply))
    driver = registry.matching_driver(link)(link)
    assert driver.name == name
    assert (driver.outputs if has_ext is None else driver.inputs) == connectors
    assert getattr(driver, "has_ext_trigger", None) == has_ext


@pytest.mark.parametrize(
    "reply",
    [
        "Agilent Technologies,33220A,1,1",
        "Siglent Technologies,SDG1032X,1,1",
        "KEYSIGHT TECHNOLOGIES,MSOS404A,1,1",
        "Agilent Technologies,DSOX91304A,1,1",
        "TEKTRONIX,MSO4104B,1,1",
        "",
    ],
)
def test_models_with_another_dialect_are_not(reply):
    with pytest.raises(RefusedError, match="no driver knows this model"):
        registry.matching_driver(SimpleNamespace(identity=Identity.parse(reply)))


def test_swapped_addresses_are_refused(bench):
    with pytest.raises(RefusedError, match="swapped"):
        connect_generator(bench.digitizer_resource)
    assert bench.commands("digitizer") == ["*IDN?"]


def test_a_registered_driver_goes_before_the_built_in_one(bench, monkeypatch):
    monkeypatch.setattr(registry, "_registered", [])

    @register_driver
    class Mine(InfiniiVision):
        name = "mine"

    assert chosen(bench) == "mine"
    assert chosen(bench, "Keysight-InfiniiVision") == "keysight-infiniivision"


def test_a_driver_named_by_module_and_class(bench, lab_folder):
    assert chosen(bench, "lab_scope:LabScope") == "lab-scope"


def test_a_built_in_driver_named_by_its_released_module(bench):
    name = "tankbench.instruments.drivers.infiniivision:InfiniiVision"
    assert chosen(bench, name) == "keysight-infiniivision"


def test_an_entry_point_is_found_and_a_broken_one_is_passed_over(bench, lab_folder, caplog):
    info = lab_folder / "lab_scope-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: lab-scope\nVersion: 1\n", encoding="utf-8")
    (info / "entry_points.txt").write_text(
        "[tankbench.drivers]\na = lab_scope:Gone\nb = lab_scope:LabScope\n", encoding="utf-8"
    )
    assert chosen(bench) == "lab-scope"
    assert "lab_scope:Gone cannot be used" in caplog.text


@pytest.mark.parametrize(
    ("driver", "message"),
    [
        ("rigol", "rigol-dho, rigol-ds1000z"),
        ("no_such_module:Scope", "cannot be imported"),
        ("pathlib:Path", "not a subclass"),
    ],
)
def test_a_wrong_driver_is_explained(bench, driver, message):
    with pytest.raises(RefusedError, match=message):
        chosen(bench, driver)


def test_an_unfinished_driver_is_told_what_it_lacks():
    with pytest.raises(RefusedError, match="must also define _arm, _configure"):
        register_driver(type("Half", (Digitizer,), {}))
