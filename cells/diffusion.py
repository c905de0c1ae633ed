"""Diffusion in a sphere, by finite volumes, so that lithium is conserved exactly at any node count."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cells.support.arrays import Floats


@dataclass(frozen=True)
class Sphere:
    """Evenly spaced nodes, the last of them on the surface. `time_s` is the radius squared over the diffusivity."""

    nodes: int
    time_s: float

    @cached_property
    def _faces(self) -> Floats:
        return np.concatenate([[0.0], (np.arange(1, self.nodes) + 0.5) / self.nodes, [1.0]])

    @cached_property
    def volumes(self) -> Floats:
        """Each node's share of the sphere."""
        return np.diff(self._faces**3)

    @cached_property
    def matrix(self) -> Floats:
        """A in dx/dt = A x, for a sphere left alone."""
        steps = np.diff(np.eye(self.nodes), axis=0)
        conductance = 3 * self._faces[1:-1] ** 2 * self.nodes / self.time_s
        return np.asarray(-(steps.T * conductance) @ steps / self.volumes[:, None])

    @cached_property
    def modes(self) -> tuple[Floats, Floats]:
        """Each mode's rate of decay, and its shape as a column. The first is the mean: it is all ones, and lasts."""
        root = np.sqrt(self.volumes)
        rates, vectors = np.linalg.eigh(-root[:, None] * self.matrix / root)
        shapes = vectors / root[:, None] * np.sign(vectors[-1])
        return np.r_[0.0, rates[1:]], shapes

    @property
    def lags(self) -> tuple[Floats, Floats]:
        """Each decaying mode's time constant, and the seconds of steady flow by which it puts the surface ahead."""
        rates, shapes = self.modes
        return 1 / rates[1:], shapes[-1, 1:] ** 2 / rates[1:]
