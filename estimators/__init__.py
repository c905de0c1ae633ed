"""Strategies that turn current and voltage into a state of charge and its uncertainty."""

from estimators.base import Estimate, Estimator
from estimators.registry import create, names

__all__ = ["Estimate", "Estimator", "create", "names"]
