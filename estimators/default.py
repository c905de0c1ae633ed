"""The estimator to use on real cells."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from cells.support.arrays import Floats
from cells.support.records import Records, new_records
from cells.support.settings import Volts
from estimators import default_priors, default_state
from estimators.base import Estimator, require_same_arrays
from estimators.compiled import CompiledEstimator
from estimators.default_priors import AS_FILED, Kind
from estimators.kernels.bank import mixture, samples, state  # noqa: F401  (`samples` registers the steps)
from estimators.noise import Std

Chance = Annotated[float, Field(ge=0, lt=1)]

_USUAL_TEMPERATURE_C = 20.0
# What no amount of data takes away: the current sensor's gain, and the model's own shape.
_LEAST_CAPACITY_STD, _LEAST_RESISTANCE_STD = 0.01, 0.05
_UNMEASURED_STD_K = 10.0  # cold and wear look alike, so a resistance is no surer than the temperature
_AT_BOUND_STD = 0.3
_UNTRIED_CAPACITY_STD, _UNTRIED_RESISTANCE_STD = 0.14, 0.25


@dataclass(frozen=True)
class Health:
    """What `default` has learnt besides SOC, as its `health()` returns it. Each array is (cells,).

    Attributes:
        capacity: As a factor on the cell file's.
        capacity_std: Its standard deviation.
        resistance: As a factor on the cell file's.
        resistance_std: Its standard deviation.
        current_offset_a: How much too high the current reads. A cell's self-discharge makes its own figure lower.
        current_offset_std_a: Its standard deviation.
        temperature_c: The last reading, or with no sensor, what the resistance suggests.
        misfit: The probability that the cell file describes some other cell.
    """

    capacity: Floats
    capacity_std: Floats
    resistance: Floats
    resistance_std: Floats
    current_offset_a: Floats
    current_offset_std_a: Floats
    temperature_c: Floats
    misfit: Floats


class Default(CompiledEstimator):
    """A bank of Kalman filters for SOC, capacity, resistance and sensor error. docs/default.md explains it."""

    class Tuning(Estimator.Tuning):
        initial_soc_std: Std = 0.5
        full_chance: Chance = 0.3  # that the cell starts just full, unless the guess is a sure one
        good_offset_std: Std = 0.001  # of a good current sensor, as a C-rate
        poor_offset_std: Std = 0.015
        poor_chance: float = Field(default=0.41, gt=0, lt=1)
        offset_drift: Std = 0.001  # of a poor sensor, as a C-rate per root hour
        rest_chance: Chance = 0.35  # that a steady reading below C/25 for two minutes is a true rest
        capacity_std: Std | None = None  # as a fraction; left out: the cell file's
        sensor_std_v: Volts = Field(default=0.001, ge=1e-6)
        bias_share: Std = 0.2  # the slow voltage error, as a multiple of the cell file's model error
        white_share: Std = 2.2  # the error that is new in every ten seconds, as such a multiple
        white_drop_share: Std = 0.22  # and as a fraction of the voltage drop
        resistance_trust: float = Field(default=0.2, ge=0, le=1)  # how far SOC is read from the resistances
        past_load_std: Std = 0.076  # of the mean load before a start under load, as a C-rate
        # Of a cell that is as its file says. `default_priors.Kind` explains these:
        soc_noise: Std = AS_FILED.soc_noise
        shift_std_v: Volts = Field(default=AS_FILED.shift_std_v, ge=0)
        bias_travel: float = Field(default=AS_FILED.bias_travel, gt=0)
        scale_std: Std = AS_FILED.drop_std
        scale_travel: float = Field(default=AS_FILED.drop_travel, gt=0)

    # For the pack manager: what `bind` gives for each sample, if it is asked for this many more fields.
    HEALTH: ClassVar = "soc_variance", "inverse_capacity", "pulse_resistance", "temperature_c"
    _state_formats = (1, 2)
    _kinds: ClassVar[Sequence[Kind]] = AS_FILED, default_priors.WORN, default_priors.MISMATCHED
    _fixed: ClassVar[Mapping[str, float]] = default_priors.FIXED
    _unsure: ClassVar[Mapping[str, float]] = default_priors.UNSURE

    def health(self) -> Health:
        """What has been learnt of each cell besides its SOC. Until the data say more, the factors are near 1."""
        own, parts = self._filter.cells, self._filter.hypotheses
        weights = np.exp(np.minimum(parts["log_weight"], 0)) * (parts["kind"] != 0)
        mean = np.einsum("ch,chs->cs", weights, parts["mean"])
        spreads = np.einsum("chss->chs", parts["covariance"]) + (parts["mean"] - mean[:, None]) ** 2
        variance = np.einsum("ch,chs->cs", weights, spreads)
        for row, name in ((state.FADE, "fade"), (state.RESISTANCE, "resistance")):  # before the first voltage
            prior = self._filter.priors
            unknown = np.exp(prior["log_chance"]) @ prior[f"{name}_variance"]
            variance[:, row] += (parts["kind"][:, 0] == 0) * (unknown + own[f"known_{name}_variance"])
        # The hypotheses favour the cell file, which is no measurement. So these widen it until there has been a load.
        variance[:, state.FADE] += (_UNTRIED_CAPACITY_STD / (1 + (own["widest"] / 0.25) ** 4)) ** 2
        variance[:, state.RESISTANCE] += (_UNTRIED_RESISTANCE_STD / (1 + own["travel"] / 0.01)) ** 2
        capacity, resistance = 1 / own["inverse_capacity"], own["resistance"].copy()
        at_bound = np.minimum(mean[:, state.FADE] - state.LEAST_FADE, state.MOST_FADE - mean[:, state.FADE]) < 0.03
        # A template's own error is so large that the mismatched kind may do no more than allow for less of it.
        as_filed_v, _, mismatched_v = self._filter.priors["bias_std_v"]
        misfits = (parts["kind"] == state.MISMATCHED) & (parts["scale"] * mismatched_v > 1.5 * as_filed_v)
        unmeasured = _UNMEASURED_STD_K * own["temperature_slope"] * (own["unmeasured_s"] > 0)
        return Health(
            capacity,
            np.hypot(capacity * np.sqrt(variance[:, state.FADE] + at_bound * _AT_BOUND_STD**2), _LEAST_CAPACITY_STD),
            resistance,
            np.hypot(resistance * np.sqrt(variance[:, state.RESISTANCE] + unmeasured**2), _LEAST_RESISTANCE_STD),
            own["offset_a"].copy(),
            self.cell.capacity_ah * np.sqrt(variance[:, state.OFFSET]),
            own["temperature_c"].copy(),
            np.maximum((weights * misfits).sum(axis=1), at_bound),
        )

    def start_from_health(
        self, capacity: ArrayLike, capacity_std: ArrayLike, resistance: ArrayLike, resistance_std: ArrayLike
    ) -> None:
        """Take these positive factors, and not the cell file's values, for each cell that has yet to see a voltage."""
        own, waiting = self._filter.cells, self._filter.hypotheses["kind"][:, 0] == 0
        fade = np.clip(-np.log(capacity), state.LEAST_FADE, state.MOST_FADE)
        rise = np.clip(np.log(resistance), state.LEAST_RESISTANCE, state.MOST_RESISTANCE)
        for name, values in (
            ("known_fade", fade),
            ("known_fade_variance", np.clip(np.divide(capacity_std, capacity), 1e-3, 1) ** 2),
            ("known_resistance", rise),
            ("known_resistance_variance", np.clip(np.divide(resistance_std, resistance), 1e-3, 1) ** 2),
            ("inverse_capacity", np.exp(fade)),
            ("resistance", np.exp(rise)),
            ("travel", 1.0),
            ("widest", 1.0),
        ):
            own[name] = np.where(waiting, values, own[name])

    @property
    def cell_states(self) -> Records:
        """For the pack manager: each cell's `CellState`, which changes in place."""
        return np.asarray(self._filter.cells)

    def _new_filter(self) -> state.Bank:
        tuning, n_cells, states = self.tuning, self.n_cells, len(self._model.state_scale)
        as_filed = self._kinds[0]._replace(
            drop_std=tuning.scale_std,
            drop_travel=tuning.scale_travel,
            **tuning.model_dump(include={"soc_noise", "shift_std_v", "bias_travel"}),
        )
        capacity_std = self.cell.model_error.capacity_share if tuning.capacity_std is None else tuning.capacity_std
        assumed = {**tuning.model_dump(), **self._fixed}

        def hypotheses(count: int) -> Records:
            return new_records(mixture.Gaussian, n_cells * count).reshape(n_cells, count)

        return state.Bank(
            cells=new_records(
                state.CellState,
                n_cells,
                soc_variance=tuning.initial_soc_std**2,
                inverse_capacity=1.0,
                resistance=1.0,
                temperature_c=_USUAL_TEMPERATURE_C,
                unmeasured_s=1.0,
                last_rest_a=math.nan,
                before_age_s=math.inf,
                step_spacing=math.inf,
            ),
            windows=new_records(state.Window, n_cells),
            hypotheses=hypotheses(mixture.MOST + 1),
            parents=hypotheses(mixture.MOST + 1),
            spares=hypotheses(2),
            decay=np.ones((n_cells, states)),
            **{
                name: np.zeros((n_cells, states))
                for name in ("nominal", "past_response", "state_variance", "state_sum", "trial_state", "slope")
            },
            **{name: np.zeros((n_cells, mixture.STATES)) for name in ("jacobian", "cross", "resolution")},
            priors=default_priors.priors(self.cell, (as_filed, *self._kinds[1:]), capacity_std, self._unsure),
            segment_edges=default_priors.segment_edges(self.cell),
            assumptions=state.Assumptions(*(float(assumed[name]) for name in state.Assumptions._fields)),
        )

    def _changing_attributes(self) -> dict[str, Any]:
        values = super()._changing_attributes()
        del values["previous_current_a"]  # only a strategy in Python uses it
        values["bank"] = default_state.packed(self._filter, values.pop("_memory"))
        return values

    def _take(self, values: Mapping[str, Any]) -> None:
        require_same_arrays(values, {"soc": self.soc})
        if "bank" in values:
            default_state.unpack(values["bank"], self._filter, self._memory)
        else:
            self._take_format_1(values)
        self.soc[:] = values["soc"]
        own = {"soc", "_memory", "bank", "nominal", "sums", "state_sums", "notes", "hypotheses"}
        vars(self).update({name: value for name, value in values.items() if name not in own})

    def _take_format_1(self, values: Mapping[str, Any]) -> None:
        """New hypotheses start at the next voltage, from the SOC and the capacity that the old ones had."""
        require_same_arrays(values, {"_memory": self._memory})
        learnt, bank = default_state.from_format_1(values, self._filter), self._filter
        default_state.unpack(default_state.packed(self._new_filter(), values["_memory"]), bank, self._memory)
        bank.nominal[:] = learnt.model_state
        np.copyto(bank.cells["soc_variance"], learnt.soc_variance, where=np.isfinite(values["soc"]))
        capacity = 1 / np.maximum(learnt.inverse_capacity, 0.1)
        self.start_from_health(capacity, capacity**2 * np.sqrt(learnt.inverse_capacity_variance), 1.0, 0.05)
