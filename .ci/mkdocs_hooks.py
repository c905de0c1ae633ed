"""Adds the pages that are not in docs/: the README as the home page, and an API page for each package.

The source is parsed and never imported, so the build needs none of the product's dependencies.
"""

import ast
import json
import logging
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
PACKAGES = {
    "bms": "bms/__init__.py",
    "cells": "cells/__init__.py",
    "estimators": "estimators/__init__.py",
    "estimators.testing": "estimators/testing.py",
    "hal": "hal/__init__.py",
    "scenarios": "scenarios/__init__.py",
}
ENUMS = {"hal.Contactor", "hal.Mode"}  # their members are listed although they have no docstrings

log = logging.getLogger("mkdocs.hooks")


def constant(path, name):
    """The literal that a module assigns to `name`."""
    body = ast.parse((ROOT / path).read_text(encoding="utf-8")).body
    assignments = {ast.unparse(node.targets[0]): node.value for node in body if isinstance(node, ast.Assign)}
    return ast.literal_eval(assignments[name])


def exports(package):
    return [f"{package}.{name}" for name in constant(PACKAGES[package], "__all__")]


def api_page(package):
    internal = "|".join(sorted(constant("tests/test_promises.py", "INTERNAL")))
    parts = [f"# {package}"]
    for name in exports(package):
        options = {"filters": ["!^_", f"!^({internal})$"], "show_if_no_docstring": name in ENUMS}
        parts.append(f"::: {name}\n    options: {json.dumps(options)}")
    return "\n\n".join(parts)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=re.sub(r'(\]\(|src=")docs/', r"\1", readme)))
    for package in PACKAGES:
        files.append(File.generated(config, f"api/{package}.md", content=api_page(package)))
    return files


def on_page_content(html, page, **_):
    """Warns of an exported name that was not rendered, which fails a strict build."""
    if page.file.src_uri.startswith("api/"):
        for name in exports(page.file.name):
            if f'id="{name}"' not in html:
                log.warning("%s is missing from the API reference. Give it a docstring.", name)
