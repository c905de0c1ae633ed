"""A run's checks as JUnit XML, for a CI server."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from cells.support.files import write_atomically
from scenarios.script import figure_text


def _legal(text: str) -> str:
    return re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", lambda match: ascii(match[0])[1:-1], text)


def write_junit(path: Path, summary: Mapping[str, Any]) -> None:
    """A test case for each check, and one for the run itself, so that a run which broke off cannot look green.

    Each step that was skipped is a skipped case, and each figure is a property of the suite.
    """
    name, status = _legal(summary["name"]), summary["status"]
    cases = [
        (check["name"], "" if check["passed"] else "failure", check["found"]) for check in summary.get("checks", ())
    ]
    # A failed check already explains a failed run.
    explained = status == "done" or summary["reason"].startswith("Checks failed")
    trouble = "" if explained else "failure" if status in ("failed", "tripped") else "error"
    cases.append(("the run completes", trouble, summary["reason"]))
    counts = {f"{kind}s": str(sum(case[1] == kind for case in cases)) for kind in ("failure", "error")}
    if skipped := summary.get("skipped_steps"):
        cases += [(step["name"], "skipped", step["reason"]) for step in skipped]
        counts["skipped"] = str(len(skipped))
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(root, "testsuite", counts, name=name, tests=str(len(cases)))
    if figures := summary.get("figures"):
        properties = ElementTree.SubElement(suite, "properties")
        for figure in figures:
            ElementTree.SubElement(
                properties, "property", name=_legal(figure["name"]), value=_legal(figure_text(figure))
            )
    for title, kind, found in cases:
        case = ElementTree.SubElement(suite, "testcase", classname=name, name=_legal(title))
        if kind:
            ElementTree.SubElement(case, kind, message=_legal(found))
        elif found:
            ElementTree.SubElement(case, "system-out").text = _legal(found)
    ElementTree.indent(root)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, '<?xml version="1.0" encoding="utf-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n")
