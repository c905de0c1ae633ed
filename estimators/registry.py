"""Finds a strategy by name."""

import inspect
import os
from collections.abc import Callable
from typing import Any

from cells import Cell
from cells.support.errors import InputError, located
from cells.support.files import PathLike
from cells.support.registry import Registry
from estimators.base import Estimator
from estimators.c.paths import as_path, is_c_path

_NEARLY_C = (".h", ".cc", ".cpp", ".cxx", ".ino", ".o", ".a", ".lib")

REGISTRY = Registry(
    "estimator",
    Estimator,
    group="bms.estimators",
    builtin={
        "default": "estimators.default:Default",
        "embedded": "estimators.embedded.estimator:Embedded",
        "coulomb": "estimators.simple:CoulombCounter",
        "ocv": "estimators.simple:OcvLookup",
        "ekf": "estimators.kalman:Ekf",
        "ukf": "estimators.kalman:Ukf",
        "cdkf": "estimators.kalman:Cdkf",
        "enkf": "estimators.sampled:Enkf",
        "pf": "estimators.sampled:ParticleFilter",
        "joint-ekf": "estimators.joint:JointEkf",
        "joint-ukf": "estimators.joint:JointUkf",
        "joint-enkf": "estimators.joint:JointEnkf",
        "joint-pf": "estimators.joint:JointParticleFilter",
        "adaptive-ekf": "estimators.kalman:AdaptiveEkf",
        "rc-ekf": "estimators.rc_ekf:RcEkf",
        "svsf": "estimators.svsf:Svsf",
        "vbl-svsf": "estimators.svsf:VblSvsf",
        "spm-observer-1": "estimators.observers:ObserverOne",
        "spm-observer-2": "estimators.observers:ObserverTwo",
    },
)


def find(name: PathLike) -> type[Estimator]:
    """The class behind a name or a path."""
    if is_c_path(name):
        from estimators.c.user import CFile

        return CFile
    if not isinstance(name, str) or name.endswith(_NEARLY_C):
        raise InputError(
            f"{name} cannot be an estimator. Name a .c file, or a shared library (.so, .dylib or .dll) built from it."
        )
    return REGISTRY.find(name)


def create(
    name: PathLike | type[Estimator], cell: Cell, n_cells: int = 1, initial_soc: Any = None, **tuning: Any
) -> Estimator:
    """Make an estimator.

    Args:
        name: One of `names()`, a `module:Class`, an `Estimator` class, or the path of a `.c` file or a shared library.
        cell: The cell that is estimated.
        n_cells: How many cells it follows at once.
        initial_soc: A guess: one fraction for all cells, or one for each. Left out, it comes from the first voltage.
        **tuning: Its tuning values, as numbers or as text with a unit.

    Returns:
        The estimator, before its first sample.

    Raises:
        InputError: The name or a tuning key is unknown, a value cannot be used, or the C does not build or start.

    Examples:
        >>> import cells, estimators
        >>> cell = cells.load("nca-18650")
        >>> ekf = estimators.create("ekf", cell, n_cells=2)
        >>> ekf.step(1.0, current_a=0.0, voltage_v=cell.ocv_v([0.3, 0.7])).soc.round(2)
        array([0.3, 0.7])
    """
    strategy: Callable[..., Estimator] = find(name) if isinstance(name, str | os.PathLike) else name
    if is_c_path(name):  # its errors name the file, and must keep their class
        with located(f"estimator {name}"):
            find(name).Tuning.parse(tuning)
        return strategy(as_path(name), cell, n_cells, initial_soc, **tuning)
    with located(f"estimator {name if isinstance(name, str) else strategy.__name__}"):
        try:
            inspect.signature(strategy).bind(cell, n_cells=n_cells, initial_soc=initial_soc, **tuning)
        except TypeError as error:
            raise InputError(f"its __init__ must take cell, n_cells, initial_soc and any tuning: {error}.") from None
        estimator = strategy(cell, n_cells=n_cells, initial_soc=initial_soc, **tuning)
        if not hasattr(estimator, "_memory"):
            raise InputError("its __init__ must call super().__init__ with the same arguments.")
        return estimator


def names() -> list[str]:
    """The names that `create` knows, installed plug-ins included."""
    return REGISTRY.names()
