"""What compiled code may ask of any cell model.

A model is a NamedTuple, and registers its own version of each function here with `jit.implements`. Its state is a
vector: SOC first, then states that are zero in a rested cell and that each relax on their own.

    x ← f(x, i, T, dt)                    `advance`; ∂f/∂x is diagonal, and `decay` is that diagonal
    v = h(x, i, T) = source - drop        `respond`; `slope` is the Jacobian ∂h/∂x
"""

from typing import Protocol

from cells.support.arrays import Floats
from cells.support.jit import optional

SOC = 0  # its index in every model's state


class Model(Protocol):
    @property
    def capacity_ah(self) -> float: ...

    @property
    def state_scale(self) -> Floats:
        """For each state, how far a steady 1C moves it."""

    @property
    def needs_current(self) -> Floats:
        """For each state, 1 if it dies away at rest, and 0 if it stays where the last current left it."""


def advance(model: Model, state: Floats, dt_s: float, current_a: float, temperature_c: float, decay: Floats) -> None:
    """Move `state` on by `dt_s` under a constant current. `decay` gets each new state's slope in its old value."""
    raise TypeError("only compiled code can call this")


def respond(
    model: Model, state: Floats, current_a: float, temperature_c: float, slope: Floats
) -> tuple[float, float, float]:
    """Return the source voltage, the drop below it at the terminals, and the model's typical voltage error.

    `slope` gets the terminal voltage's slope in each state.
    """
    raise TypeError("only compiled code can call this")


@optional
def couple(model: Model, state: Floats, current_a: float, decay: Floats, covariance: Floats) -> None:
    """After `advance`, apply to a covariance whatever slopes the step has beyond those in `decay`."""


@optional
def parameters(model: Model, state: Floats, temperature_c: float, values: Floats) -> None:
    """Fill `values` with the parameters that the state holds."""
