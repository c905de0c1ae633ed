"""Observers on the single-particle model, after Dey, Ayalew and Pisu."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from cells import Cell
from cells.kernels.model import Model
from cells.support.errors import InputError
from cells.support.settings import Fraction, Seconds, Volts
from estimators import lmi, papers
from estimators.compiled import CompiledEstimator
from estimators.kernels.observer import Observer

_SWITCH_WORTH_V = 0.01


class ObserverOne(CompiledEstimator):
    """Dey's Observer I, for single-particle cells: a constant gain from an LMI, and a variable-structure term."""

    class Tuning(CompiledEstimator.Tuning):
        nodes: int = Field(default=3, ge=1, le=12)
        settling_s: Seconds = Field(default=240.0, gt=0)  # for an error to fall to 2 %, at the flattest point
        soc_range: tuple[Fraction, Fraction] = (0.1, 0.9)  # over which that is guaranteed
        least_slope_v: Volts = Field(default=0.1, gt=0)  # per unit of SOC; where the curve is flatter, it is not
        gain: tuple[float, ...] | None = None  # for each node, in stoichiometry per volt and second; left out: designed
        switching_gain: float | None = Field(default=None, ge=0)  # K; left out: as strong as the gain at 10 mV
        layer_v: Volts = Field(default=0.01, gt=0)
        tied: bool = False  # the paper's reduced model

    presets: ClassVar[papers.Presets] = {"dey": papers.dey_one}
    _saved = ("states", "corrections")
    _by_slope = False

    def _new_model(self, cell: Cell) -> Model:
        if cell.spm is None:
            raise InputError(
                f"it needs a single-particle cell, such as hev-spm or lfp-spm, and {cell.name} is a circuit. "
                "On that, use default, ekf, ukf or svsf."
            )
        if not self.tuning.tied:
            return cell.compile()
        reduced = cell.spm.model_copy(update={"nodes": self.tuning.nodes})
        return reduced.compile(cell.capacity_ah, cell.coulombic_efficiency, cell.model_error.voltage_v, tied=True)

    def _new_filter(self) -> Observer:
        tuning, spm = self.tuning, self.cell.spm
        assert spm
        if tuning.soc_range[0] >= tuning.soc_range[1]:
            raise InputError("soc_range must run from low to high.")
        if tuning.gain is not None and len(tuning.gain) != tuning.nodes:
            raise InputError(f"gain must hold {tuning.nodes} numbers, one for each node.")
        # The design is in stoichiometry, as the paper's figures are. The kernel works in SOC.
        window, sphere = spm.windows(self.cell.capacity_ah)[0], spm.negative.sphere(tuning.nodes)
        socs = np.linspace(tuning.soc_range[0], tuning.soc_range[1], 41)
        slopes_v = np.maximum(np.diff(self.cell.ocv_v(socs)) / np.diff(socs), tuning.least_slope_v)
        least_v, most_v = float(slopes_v.min()), float(slopes_v.max())
        # To hurry the particle's own modes takes a gain that throws the mean far past its mark. So the design asks no
        # more of them than they do alone, and holds for the stronger gain that settles the mean in time.
        rates, shapes = sphere.modes
        decay_per_s = float(np.min(0.9 * rates[1:], initial=4 / tuning.settling_s))
        boost = 4 / tuning.settling_s / decay_per_s
        gain, lyapunov = lmi.design(sphere, (least_v / window, boost * most_v / window), decay_per_s, self._by_slope)
        gain = boost * gain if tuning.gain is None else np.array(tuning.gain)
        switching = np.linalg.inv(lyapunov)[-1]
        if tuning.switching_gain is None:
            switching *= _SWITCH_WORTH_V * gain[-1] * (least_v / window if self._by_slope else 1.0) / switching[-1]
        else:
            switching *= tuning.switching_gain
        return Observer(
            states=np.zeros((self.n_cells, len(self._model.state_scale))),
            corrections=np.zeros((self.n_cells, tuning.nodes)),
            decay=np.zeros((self.n_cells, len(self._model.state_scale))),
            jacobian=np.zeros((self.n_cells, len(self._model.state_scale))),
            rates=rates,
            at_surface=shapes[-1].copy(),
            gain=np.linalg.solve(shapes, gain) / window ** (2 if self._by_slope else 1),
            switching_gain=np.linalg.solve(shapes, switching) / window,
            layer_v=tuning.layer_v,
            by_slope=self._by_slope,
            lowest_slope_v=least_v,
            highest_slope_v=10 * most_v,
        )


class ObserverTwo(ObserverOne):
    """Dey's Observer II, for single-particle cells: its gain grows with the voltage's slope."""

    presets: ClassVar[papers.Presets] = {"dey": papers.dey_two}
    _by_slope = True
