"""The pack manager: samples go in, and a status and commands come out."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bms.pack.assessor import Assessor
from bms.pack.balancing import Balancer
from bms.pack.contactor import State, StateMachine
from bms.pack.diagnosis import Diagnosis
from bms.pack.estimation import Estimation, Strategy, Tuning
from bms.pack.faults.cross_checks import CrossChecks
from bms.pack.faults.protection import Protection
from bms.pack.faults.rules import rules
from bms.pack.faults.supervisor import Supervisor
from bms.pack.gauge import Gauge
from bms.pack.health import Health
from bms.pack.limits import Limits, PowerLimits, SentLimits
from bms.pack.misfit import Misfit
from bms.pack.sensing.sensors import Sensors
from bms.pack.settings import PackSettings
from bms.pack.state_store import StateStore
from cells import Cell
from cells.cell import require_cell
from cells.support.events import Event
from cells.support.files import PathLike
from estimators import Estimate
from hal import BenchInfo, Command, Contactor, Sample, Setpoint
from hal.messages import Samples

_STATE_MESSAGES = {
    State.STANDBY: "standby: contactor open",
    State.PRECHARGE: "precharge",
    State.RUN: "run: contactor closed",
    State.FAULT: "fault: contactor open",
}


@dataclass(slots=True)
class Status:
    """The pack after one sample. Measured values are the last plausible ones, and NaN if there has been none.

    Attributes:
        time_s: The sample's time, on the bench's clock.
        current_a: The pack's current, positive on discharge.
        lowest_v: The lowest cell's voltage.
        highest_v: The highest cell's voltage.
        coldest_c: The lowest temperature.
        hottest_c: The highest temperature.
        soc: The pack's state of charge, as a fraction.
        energy_wh: The energy left in the pack.
        limits: Its state of power (SOP): `discharge_a`, `charge_a`, `discharge_w` and `charge_w`, as magnitudes.
        estimates: Each estimator's, the primary one's first.
        state: `standby`, `precharge`, `run` or `fault`.
        trips: The names of the protection rules that have tripped.
        warnings: The names of those that warn.
        time_to_empty_s: Until the first cell reaches its cut-off, at the last minute's mean current. NaN unless that
            is a discharge.
        time_to_full_s: Likewise, until a CC-CV charge has tapered to C/20. NaN unless the pack is charging.
    """

    time_s: float
    current_a: float
    lowest_v: float
    highest_v: float
    coldest_c: float
    hottest_c: float
    soc: float
    energy_wh: float
    limits: Limits
    estimates: list[Estimate]
    state: State
    trips: tuple[str, ...]
    warnings: tuple[str, ...]
    time_to_empty_s: float = math.nan
    time_to_full_s: float = math.nan

    @property
    def cell_socs(self) -> Any:
        """The primary estimator's SOC for each cell."""
        return self.estimates[0].soc


class PackManager:
    """The BMS itself: protection, estimation, limits, balancing and the contactor, for use in a loop of your own.

    For each sample call `observe`, then `command` if the bench is driven.

    Args:
        cell: The cell that the pack is made of.
        bench: What the bench says of itself, as in `Bench.info`.
        estimator: A name, an `Estimator` class, a path to C, or a list of those. The first is the primary one.
        initial_soc: The estimators' guess: one fraction for all cells, or one for each.
        tuning: Tuning values, by the estimator's name.
        settings: A pack file's path, or its keys.

    Attributes:
        close_requested (bool): Set it to close the contactor, by way of precharge. Clear it to open the contactor.
        events (list[Event]): What has happened. Clear it once you have read it.

    Raises:
        InputError: A setting, an estimator or a tuning value cannot be used.

    Examples:
        >>> import bms, cells, hal
        >>> cell = cells.load("nca-18650")
        >>> with hal.open_bench("sim", cell=cell, start_soc=0.5) as bench:
        ...     manager = bms.PackManager(cell, bench.info, "ekf")
        ...     manager.close_requested = True
        ...     for _ in range(5):
        ...         status = manager.observe(bench.read())
        ...         bench.write(manager.command(hal.Setpoint(hal.Mode.CURRENT, 1.0)))
        >>> print(status.state, round(status.current_a, 1))
        run 1.0
    """

    def __init__(
        self,
        cell: Cell,
        bench: BenchInfo,
        estimator: Strategy | Sequence[Strategy] = "default",
        *,
        initial_soc: Any = None,
        tuning: Tuning | None = None,
        settings: PathLike | Mapping[str, Any] | None = None,
    ) -> None:
        require_cell(cell)
        self.cell, self.bench = cell, bench
        self.settings = chosen = PackSettings.of(settings)
        self.sensors = Sensors(cell, bench)
        self.estimation = Estimation(cell, bench.series, estimator, chosen.strategies, initial_soc, tuning or {})
        self.states = StateMachine(chosen.contactor, bench.contactor, cell.capacity_ah * bench.parallel)
        self.cross_checks = CrossChecks(cell, bench, self.sensors, chosen.tolerance)
        self.sent = SentLimits(self.cross_checks.state.signals)
        self.protection = Protection(
            rules(cell, bench, self.sensors, self.cross_checks, self.states), chosen.protection
        )
        self.supervisor = Supervisor(self.sensors, self.cross_checks, self.protection, self.states, self.sent)
        self.health = Health(cell, bench.series, self.estimation)
        self.diagnosis = Diagnosis(cell, bench, self.health)
        self.misfit = Misfit(cell, bench.parallel, self.sensors, self.health)
        self.power_limits, self._gauge = PowerLimits(cell, bench, chosen.limits), Gauge(cell, bench, self.health)
        self.assessor = Assessor(self.sensors, self.health, self._gauge, self.power_limits, self.misfit)
        self._balancer = None if chosen.balancing.by == "off" else Balancer(cell, bench, chosen.balancing, self.health)
        self._state_store = StateStore(cell, bench, self.sensors, self.estimation, self.health, self.protection)
        self._estimate = Estimate(np.full(bench.series, math.nan))
        self.close_requested = False
        self.events: list[Event] = []
        self.events += [{"kind": "alert", "message": warning} for warning in self.power_limits.warnings]

    @property
    def wanted(self) -> bool:
        """The older name of `close_requested`. It can be set too."""
        return self.close_requested

    @wanted.setter
    def wanted(self, requested: bool) -> None:
        self.close_requested = requested

    def observe(self, sample: Sample) -> Status:
        """Take in a sample: protect the pack, then estimate its state.

        Args:
            sample: The bench's next sample.

        Returns:
            The pack's status after it.
        """
        self.protect(sample)
        return self.estimate()

    def protect(self, sample: Sample) -> None:
        """The first half of `observe`. It calls no estimator, so the loop can act on a trip before one runs."""
        self.supervisor.receive(sample)
        self.supervisor.take(self.events)
        self._move_on()

    def estimate(self) -> Status:
        """The second half of `observe`."""
        sensors, protection = self.sensors, self.protection
        if self._state_store.checking:
            self.events += self._state_store.check()
        estimates, primary, default = self.estimation.take(sensors)
        self._estimate, now, last = estimates[0], sensors.now, sensors.rows - 1
        if last:  # nothing happened before the last sample, so until then the same was permitted as before
            self.assessor.take(primary, default, 0, last)
        self._permit()
        self.assessor.take(primary, default, last, last + 1)
        self.health.age(float(sensors.sensing.dt_s[: last + 1].sum()) if last else now.dt_s)
        self.diagnosis.take(sensors, self.events)
        self.misfit.take(self.events)
        volts, heat, figures = sensors.voltages, sensors.temperatures, self.assessor.figures[last].tolist()
        return Status(
            now.time_s,
            sensors.current.held_a,
            volts.lowest.value,
            volts.highest.value,
            heat.lowest.value,
            heat.highest.value,
            figures[0],
            figures[1],
            Limits._make(figures[2:]),
            estimates,
            self.states.state,
            protection.trips if self.states.obeys_trips else (),
            protection.warnings,
            *self._gauge.times_s(sensors, self._estimate.soc),
        )

    def command(self, setpoint: Setpoint | None = None) -> Command:
        """Say what the bench is to do next.

        Args:
            setpoint: The current, power or voltage that is asked for. None asks for no current.

        Returns:
            The command to write. The setpoint gets through, and cells bleed, only while the pack is in `run`.
        """
        if not self.close_requested:
            self._move_on()
        command = self.states.admit(setpoint)
        self.sensors.expect(command)
        if self._balancer and self.states.state is State.RUN:
            return command._replace(balancing=self._balancer.decide(self.sensors, self._estimate, self.events))
        return command

    def reset(self) -> None:
        """Clear the latched trips whose causes have gone."""
        self.events += self.protection.reset()

    def state(self) -> dict[str, Any]:
        """Save what has been learnt.

        Returns:
            The estimators' state, the cells' health and the trips with `latch = true`, as values that `json` can write.

        Raises:
            InputError: An estimator holds something that cannot be saved.
        """
        return self._state_store.state(self._estimate)

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from saved state, before the first sample. The SOC is set aside if the first voltages contradict it.

        Args:
            state: What `state` returned.

        Raises:
            InputError: It is damaged, or is of another cell or cell count.
        """
        self.events += self._state_store.restore(state)

    def warm_up(self) -> None:
        """Take in made-up samples, so that every kernel is compiled. Do this on a spare manager."""
        voltage_v = np.full(self.bench.series, self.cell.ocv_v(0.5))
        for time_s in (0.0, 1.0):
            self.observe(Sample(time_s, 0.0, voltage_v, np.full(self.bench.sensors, 25.0)))
        self.cell.soc_at_ocv(voltage_v)
        self._gauge.warm_up()

    def _permit(self) -> None:
        sensors, states, protection = self.sensors, self.states, self.protection
        if self.bench.actuator and (self.close_requested or states.told is not None or protection.trips):
            # The feedback cannot show a command to close that has yet to be sent.
            connected = states.state is State.RUN and not (sensors.last_seen_open and states.told is Contactor.CLOSED)
        else:  # someone else has the contactor
            connected = self.bench.actuator or not sensors.last_seen_open
        self.power_limits.permit(connected, sensors, protection.forbidden, "under-voltage" in protection.trips)

    def _move_on(self) -> None:
        states = self.states
        tripped = bool(self.protection.trips) and states.obeys_trips
        if self.close_requested and not tripped and states.state is State.RUN:
            return
        # A pack that is about to trip must not be connected first.
        close = self.close_requested and (
            states.state is not State.STANDBY or not states.obeys_trips or self.protection.calm()
        )
        for state in states.update(self.sensors, close, tripped):
            self.events.append({"kind": "state", "state": state.value, "message": _STATE_MESSAGES[state]})


def observe_block(manager: PackManager, samples: Samples) -> Iterator[Status]:
    """`observe` for up to `sensors.most_rows` of a recording, with a manager that commands nothing.

    It goes on to each sample that has an event or periodic work, and yields the status there. `sensors.rows` then says
    how many samples that took. The estimators must be ones that take blocks.
    """
    end_s = float(samples.time_s[-1])
    manager.supervisor.receive_block(samples)
    while manager.supervisor.waiting:
        due_s = min(manager.diagnosis.due_s, manager.misfit.due_s(manager.sensors.time_s), manager._gauge.due_s(end_s))
        manager.supervisor.take(manager.events, -math.inf if manager._state_store.checking else due_s)
        manager._move_on()
        yield manager.estimate()
