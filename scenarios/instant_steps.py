"""The steps that take no time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cells.support import units
from cells.support.errors import InputError
from hal import Setpoint
from hal.sim.faults import parse_fault
from scenarios.session import Session
from scenarios.steps import Step


class SetAmbient(Step):
    """SetAmbient("0 degC"). A real bench cannot, so there it only says so."""

    moves_charge = False

    def __init__(self, to: str | float) -> None:
        self.ambient_c = units.quantity(to, "degC")
        if not -100 < self.ambient_c < 200:
            raise InputError(f"{to!r} is outside -100 to 200 °C.")

    def as_written(self) -> str:
        return f"Set ambient to {self.ambient_c:.12g} degC"

    def play(self, session: Session) -> Iterator[Setpoint]:
        if session.simulated_pack:
            session.simulated_pack.set_ambient(self.ambient_c)
            session.ambient_c = self.ambient_c
            session.begin(self.as_written())
        else:
            session.tell("alert", f"'{self}' was passed over: {session.bench.name} cannot set it.")
            session.skip(self, f"{session.bench.name} cannot set the ambient temperature")
        yield from ()


class Inject(Step):
    """A fault's table among the steps. Its `at` counts from the time when the next step's current begins."""

    moves_charge = False

    def __init__(self, written: object) -> None:
        self.fault = parse_fault(written)

    def __str__(self) -> str:
        return f"Inject {self.fault}"

    def as_written(self) -> dict[str, Any]:
        return self.fault.as_dict()

    def limit_violations(self, session: Session) -> list[str]:
        self.fault.require_fit(session.bench.series, served=bool(session.served_simulation))
        return []

    def play(self, session: Session) -> Iterator[Setpoint]:
        assert session.simulated_pack
        next_s = session.now_s + session.paused_s + session.bench.period_s
        session.begin(str(self))
        session.faults.append(self.fault.model_copy(update={"at": next_s + self.fault.at}))
        session.simulated_pack.inject(session.faults[-1])
        yield from ()


class ResetTrips(Step):
    """Clears the latched trips whose causes have gone."""

    moves_charge = False

    def as_written(self) -> str:
        return "Reset trips"

    def play(self, session: Session) -> Iterator[Setpoint]:
        session.begin(self.as_written())
        session.reset_trips()
        yield from ()


class CompareOcv(Step):
    """Records the OCV that was estimated when the current last flowed, beside the cells' voltage now."""

    moves_charge = False

    def as_written(self) -> str:
        return "Compare OCV"

    def play(self, session: Session) -> Iterator[Setpoint]:
        cell, now = session.cell, session.reading
        socs = now.cell_socs if session.last_loaded is None else session.last_loaded.cell_socs
        rested_v = session.voltages_v()
        figures = {
            "estimated_v": float(cell.ocv_v(socs).sum()),
            "rested_v": float(rested_v.sum()),
            "estimated_soc": float(np.mean(socs)),
            "rested_soc": float(cell.soc_at_ocv(rested_v).mean()),
        }
        message = (
            "the string's estimated OCV was {estimated_v:.3f} V ({estimated_soc:.1%}), and it rests at "
            "{rested_v:.3f} V ({rested_soc:.1%})"
        )
        session.tell("comparison", message.format(**figures), **figures)
        yield from ()
