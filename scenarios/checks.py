"""What a scenario expects of a run."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cells.support import units
from cells.support.arrays import Floats
from cells.support.errors import InputError, located, unknown
from cells.support.events import Event
from cells.support.settings import Seconds, Settings
from hal.emulation.emulator import DutSignals
from hal.segments import Trace
from hal.sim.faults import KINDS, Dropout, Fault, LinkFault, LostLink
from scenarios.coverage import Coverage

DUT = "dut"  # in place of an estimator's name
LINK_TRIPS = frozenset({"lost-link", "stale-voltage", "stale-current", "stale-temperature"})
_UNITS = {"voltage_v": "V", "current_a": "A", "temperature_c": "degC"}
_OF_THE_REFERENCE = ("soc_error", "soc_rmse", "soc_spread", "true_soc")


@dataclass(frozen=True)
class Run:
    """What a check needs to know of a run before it starts."""

    estimators: Sequence[str]
    protections: Sequence[str]
    series: int
    sensors: int
    has_reference: bool
    fault_s: Callable[[Fault], float]  # when a reaction to it is timed from
    stale_after_s: float
    temperature_stale_after_s: float
    dut: DutSignals
    faults: Callable[[], Sequence[Fault]]  # those injected so far

    def first_fault_s(self) -> float:
        """It is known only at the end, since a step may inject it."""
        return min(map(self.fault_s, self.faults()), default=0.0)


class End(Enum):
    """What ended a run."""

    LAST_STEP = auto()
    EXPECTED_TRIP = auto()
    OTHER = auto()


@dataclass(frozen=True)
class Verdict:
    name: str
    passed: bool
    found: str


class CheckEvaluator:
    """Follows one run for one check. Times count from the first sample."""

    def take_block(self, block: Mapping[str, Floats], time_s: Floats) -> None: ...

    def take_trace(self, trace: Trace, time_s: Floats) -> None: ...

    def take_event(self, event: Event, time_s: float) -> None: ...

    def awaited_until_s(self) -> float:
        """How long the run must go on for this check to be fair."""
        return 0.0

    @abstractmethod
    def verdict(self, end: End) -> Verdict: ...


class Bound(Settings):
    """A signal stays between `min` and `max`."""

    signal: Literal[
        "soc_error", "soc_rmse", "soc_spread", "true_soc", "pack_soc", "voltage_v", "current_a", "temperature_c"
    ]
    min: float | str | None = None
    max: float | str | None = None
    after: Seconds = Field(default=0.0, ge=0)
    before: Seconds | None = Field(default=None, gt=0)
    at_end: bool = False  # only the last sample counts
    cell: int | None = Field(default=None, ge=1)
    estimator: str | None = None  # left out, the primary one
    name: str = ""

    @model_validator(mode="after")
    def _check(self) -> Self:
        low, high = self.bounds
        if (self.min is None and self.max is None) or low > high or self.after > (self.before or math.inf):
            raise InputError("give min, max or both, with min below max and after earlier than before.")
        if self.signal in _OF_THE_REFERENCE[:3] and (self.min is not None or high == 1):
            raise InputError(f"{self.signal} is a size, and takes only a max below 1. For one point, write '1 %'.")
        if self.cell and self.signal in ("current_a", "pack_soc", "soc_spread"):
            raise InputError(f"{self.signal} belongs to no one cell. Leave cell out.")
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        def value(key: str, otherwise: float) -> float:
            with located(key):
                if (given := getattr(self, key)) is None:
                    return otherwise
                return units.quantity(given, _UNITS[self.signal]) if self.signal in _UNITS else units.fraction(given)

        return value("min", -math.inf), value("max", math.inf)

    def shown(self, value: float) -> str:
        if math.isinf(value):
            return f"{'above' if value > 0 else 'below'} the sensor's range"
        return f"{value:.4g} {_UNITS[self.signal]}" if self.signal in _UNITS else f"{100 * value:.3g} %"

    def __str__(self) -> str:
        ends = zip(("at least", "at most"), self.bounds, strict=True)
        words: list[object] = [
            self.signal,
            self.estimator and f"of {self.estimator}",
            self.cell and f"of cell {self.cell}",
        ]
        words += [" and ".join(f"{word} {self.shown(end)}" for word, end in ends if math.isfinite(end))]
        words += [self.after and f"after {self.after:g} s", self.before and f"before {self.before:g} s"]
        return self.name or " ".join(str(word) for word in [*words, self.at_end and "at the end"] if word)

    def evaluator(self, run: Run) -> CheckEvaluator:
        if self.signal in _OF_THE_REFERENCE and not run.has_reference:
            raise InputError(f"{self.signal} needs the true SOC, which only a simulated bench has.")
        if self.estimator == DUT:
            if not run.dut.soc or self.cell or self.signal not in ("soc_error", "soc_rmse"):
                raise InputError(
                    "only the soc_error and soc_rmse of the DUT's whole pack can be checked. They need --emulate, with "
                    "a bench file that has [dut.soc]."
                )
        elif self.estimator not in (None, *run.estimators):
            raise unknown("estimator", str(self.estimator), run.estimators, ", or add it with --estimator")
        if (self.cell or 1) > (count := run.sensors if self.signal == "temperature_c" else run.series):
            raise InputError(f"the bench has {count} such channels.")
        channels = 1 if self.cell or self.signal == "current_a" else count
        timeout_s = run.temperature_stale_after_s if self.signal == "temperature_c" else run.stale_after_s
        coverage = Coverage(channels, self.after, timeout_s) if self.signal in _UNITS else None
        return _BoundEvaluator(self, self.estimator or run.estimators[0], coverage)


class _BoundEvaluator(CheckEvaluator):
    def __init__(self, bound: Bound, estimator: str, coverage: Coverage | None) -> None:
        """Only a measured signal has a `coverage`. An estimate must be there at every sample."""
        self._bound, self._estimator, self._coverage = bound, estimator, coverage
        self._end_s, self._range = 0.0, (math.inf, -math.inf)  # as much of the sensor's range as the run has shown
        self._forget()

    def _forget(self) -> None:
        self._lowest, self._highest = (math.inf, math.inf), (-math.inf, -math.inf)  # each with its time
        self._squares, self._count, self._unestimated, self._without_truth = 0.0, 0, 0, 0

    def take_block(self, block: Mapping[str, Floats], time_s: Floats) -> None:
        bound, self._end_s = self._bound, time_s[-1]
        values = self._values(block).reshape(len(time_s), -1)
        values = values[:, bound.cell - 1 : bound.cell] if bound.cell else values
        finite = np.isfinite(values)
        self._range = values.min(where=finite, initial=self._range[0]), values.max(where=finite, initial=self._range[1])
        first, stop = np.searchsorted(time_s, bound.after), np.searchsorted(time_s, bound.before or math.inf, "right")
        if self._coverage and stop:
            self._coverage.take(time_s[:stop], values[:stop])
        if first >= stop:
            return
        if bound.at_end:
            first = stop - 1
            self._forget()
        if not self._coverage:
            # While the link to `bms serve` is unplugged, with the current off, its true SOC does not come either.
            of_truth = bound.signal in _OF_THE_REFERENCE
            unseen = np.isnan(block["soc_ref"][first:stop]).all(axis=1) if of_truth else np.zeros(stop - first, bool)
            self._unestimated += int((~finite[first:stop][~unseen]).sum())
            self._without_truth += int(unseen.sum())
        held = self._coverage.latest[None] if self._coverage and bound.at_end else None
        self._take_window(values[first:stop] if held is None else held, time_s[first:stop])

    def take_trace(self, trace: Trace, time_s: Floats) -> None:
        """The truth between two samples can break a bound, but cannot stand in for a missing reading."""
        bound = self._bound
        if self._coverage and not bound.at_end:
            inside = (time_s >= bound.after) & (time_s <= (bound.before or math.inf))
            values = trace.signal(bound.signal)[inside]
            self._take_window(values[:, bound.cell - 1 : bound.cell] if bound.cell else values, time_s[inside])

    def _take_window(self, values: Floats, time_s: Floats) -> None:
        if count := int((~np.isnan(values)).sum()):
            self._squares, self._count = self._squares + float(np.nansum(values**2)), self._count + count
            low, high = (
                (value, time_s[(values == value).any(axis=1).argmax()])
                for value in (np.nanmin(values), np.nanmax(values))
            )
            self._lowest = min(self._lowest, low)
            if high[0] > self._highest[0] or math.isinf(self._highest[1]):
                self._highest = high

    def verdict(self, end: End) -> Verdict:
        bound = self._bound
        if not self._count or self._unestimated:
            return Verdict(
                str(bound), False, "there was no estimate" if self._unestimated else "there was no sample to judge"
            )
        passed, found = self._compare()
        if self._coverage:
            channel, lack, too_much = self._coverage.worst(bound.at_end)
            name = "the current" if bound.signal == "current_a" else f"channel {bound.cell or channel + 1}"
            passed, found = passed and not too_much, f"{found}, but {name} {lack}" if lack else found
        if self._without_truth:
            found += f", but {self._without_truth} samples had no true SOC"
        if bound.before:
            cut_short = end is not End.LAST_STEP and self._end_s < bound.before
        else:
            cut_short = bound.at_end and end is End.OTHER
        if cut_short:
            passed, found = False, f"{found}, but the run stopped early, at {self._end_s:g} s"
        return Verdict(str(bound), passed, found)

    def _compare(self) -> tuple[bool, str]:
        bound, (low, high) = self._bound, self._bound.bounds
        if bound.signal == "soc_rmse":
            rmse = math.sqrt(self._squares / self._count)
            return rmse <= high, bound.shown(rmse)
        # Above its range, a reading is known only to exceed those that the sensor did give. Likewise below.
        for (value, time_s), known in ((self._highest, self._range[1] >= low), (self._lowest, self._range[0] <= high)):
            if math.isinf(value) and not known:
                return False, f"{bound.shown(value)} at {time_s:g} s"
        nearer_low = math.isinf(high) or (math.isfinite(low) and self._lowest[0] - low < high - self._highest[0])
        worst, time_s = self._lowest if nearer_low else self._highest
        return bool(low <= worst <= high), f"{bound.shown(worst)} at {time_s:g} s"

    def _values(self, block: Mapping[str, Floats]) -> Floats:
        signal = self._bound.signal
        if self._estimator == DUT:
            return np.abs(block["dut_soc"] - block["pack_soc_ref"])
        if signal in ("soc_error", "soc_rmse"):
            return np.abs(block[f"soc_est_{self._estimator}"] - block["soc_ref"])
        if signal == "soc_spread":
            return np.asarray(np.ptp(block["soc_ref"], axis=1))
        return block["soc_ref" if signal == "true_soc" else signal]


class Reaction(Settings):
    """A protection trips, or warns, no earlier than `after` and `within` a time of it."""

    trips: str | None = None
    warns: str | None = None
    within: Seconds | None = Field(default=None, ge=0)
    after: Seconds | None = Field(default=None, ge=0)  # left out, when the first fault begins
    fault: Annotated[int, Field(ge=1)] | str | None = None  # in place of `after`: a fault's number, or its kind
    name: str = ""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.trips is None) == (self.warns is None):
            raise InputError("give trips or warns, not both.")
        if self.fault is not None and self.after is not None:
            raise InputError("give after or fault, not both.")
        if isinstance(self.fault, str) and self.fault not in KINDS:
            raise unknown("kind of fault", self.fault, KINDS)
        return self

    def __str__(self) -> str:
        within = "" if self.within is None else f" within {self.within:g} s"
        within += f" {'of' if within else 'after'} {self.named_fault}" if self.fault else ""
        return self.name or (f"{self.trips} trips" if self.trips else f"{self.warns} warns") + within

    @property
    def named_fault(self) -> str:
        return f"fault {self.fault}" if isinstance(self.fault, int) else f"the {self.fault} fault"

    def evaluator(self, run: Run) -> CheckEvaluator:
        if (protection := str(self.trips or self.warns)) not in run.protections:
            raise unknown("protection", protection, run.protections)
        return _ReactionEvaluator(self, run)


class _ReactionEvaluator(CheckEvaluator):
    def __init__(self, reaction: Reaction, run: Run) -> None:
        self._reaction, self._run = reaction, run
        self._awaited = ("trip", reaction.trips) if reaction.trips else ("warning", reaction.warns)
        self._times_s: list[float] = []
        self._silent_since_s: dict[float, float] = {}  # for each of those that came while the link was lost

    def take_event(self, event: Event, time_s: float) -> None:
        if (event["kind"], event.get("fault")) == self._awaited:
            self._times_s.append(time_s)
        elif "silent_since_s" in event and self._awaited[1] in LINK_TRIPS:
            since_s = event["silent_since_s"] + time_s - event["time_s"]
            self._silent_since_s |= {each: since_s for each in self._times_s if each >= since_s}

    def verdict(self, end: End) -> Verdict:
        reaction, run = self._reaction, self._run
        first_s = after_s = run.first_fault_s() if reaction.after is None else reaction.after
        if reaction.fault:
            named = [each for number, each in enumerate(run.faults(), start=1) if reaction.fault in (number, each.kind)]
            if not named:
                return Verdict(str(reaction), False, f"{reaction.named_fault} was never injected")
            after_s = min(map(run.fault_s, named))
        # One that followed an earlier fault is no reaction to this one, and is not too early either.
        times_s = (each for each in self._times_s if not (first_s <= each < after_s - 1e-6 or self._by_unplug(each)))
        delay_s, within_s = round(next(times_s, math.inf) - after_s, 6), reaction.within
        if math.isinf(delay_s):
            return Verdict(str(reaction), False, "it never did")
        found = f"it did after {delay_s:g} s" if delay_s >= 0 else f"it did {-delay_s:g} s too early"
        if earlier_s := [each for each in self._times_s if first_s <= each < after_s - 1e-6]:
            found += f", and also at {earlier_s[0]:g} s, before that fault"
        if len(run.faults()) > 1 and reaction.after is reaction.fault is None and delay_s > (within_s or math.inf):
            found += ", timed from the first fault. The check's key `fault` can name another"
        return Verdict(str(reaction), delay_s >= 0 and (within_s is None or delay_s <= within_s), found)

    def _by_unplug(self, time_s: float) -> bool:
        """Whether, in a test of injected faults, it came of a lost link that none of them caused."""
        if (since_s := self._silent_since_s.get(time_s)) is None or not (faults := self._run.faults()):
            return False
        silencing = (
            each
            for each in faults
            if isinstance(each, LostLink | LinkFault)
            or (isinstance(each, Dropout) and self._awaited[1] == f"stale-{each.sensor}")
        )
        return not any(each.at <= time_s and not each.is_over(since_s) for each in silencing)
