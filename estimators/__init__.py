"""Strategies that turn current and voltage into a state of charge and its uncertainty."""

import importlib
from typing import Any

from estimators.base import Estimate, Estimator
from estimators.embedded.export import export_c
from estimators.registry import create, names
from estimators.scores import score

__all__ = ["Estimate", "Estimator", "create", "export_c", "names", "score"]


def __getattr__(name: str) -> Any:
    if name != "testing":  # imported on first use, since it needs pytest
        raise AttributeError(f"module 'estimators' has no attribute {name!r}")
    return importlib.import_module("estimators.testing")
