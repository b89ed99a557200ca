"""Limits as JUnit XML, for a CI server."""

from pathlib import Path
from xml.etree import ElementTree

import pandas as pd

from tankbench.datasets.atomic import replacing

from ...text import printable
from ..tables import rows
from ..tables.columns import LOST
from .checks import describe

_MOST_INPUTS = 1000


def write_junit(path: Path, checks: pd.DataFrame, table: pd.DataFrame) -> None:
    """A test case for each row of ``check_limits``, and an error for each input that was lost."""
    suite = ElementTree.Element("testsuite", name="tankbench")
    for check in rows.records(checks):
        case = ElementTree.SubElement(
            suite, "testcase", classname=f"tankbench.{check['limit']}", name=describe(check)
        )
        if check["passed"]:
            ElementTree.SubElement(case, "system-out").text = check["reason"]
        else:
            ElementTree.SubElement(case, "failure", message=check["reason"]).text = check["reason"]
    # A failed limit differs from an error; and with no limits set, the file still says something.
    lost = table[rows.has_status(table, *LOST)].drop_duplicates("source")
    inputs = {"classname": "tankbench.inputs"}
    for row in rows.records(lost.head(_MOST_INPUTS)):
        case = ElementTree.SubElement(suite, "testcase", inputs, name=printable(row["source"]))
        why = printable(row["status"] if pd.isna(row.get("note")) else row["note"])
        ElementTree.SubElement(case, "error", type=row["status"], message=why).text = why
    if lost.empty:
        ElementTree.SubElement(suite, "testcase", inputs, name="every input was read")
    counts = {
        "tests": str(len(suite)),
        "failures": str(len(suite.findall("*/failure"))),
        "errors": str(len(suite.findall("*/error"))),
    }
    suite.attrib |= counts
    root = ElementTree.Element("testsuites", counts)
    root.append(suite)
    ElementTree.indent(root)
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)
