"""The rates and voltages that steps name, which may depend on the cell in use."""

from dataclasses import dataclass
from typing import Self

from cells import Cell
from cells.support import units
from cells.support.errors import InputError
from hal import Mode
from scenarios.session import Session

# These let one script serve any cell.
_CELL_VOLTAGES = ("charge voltage", "cut-off voltage")
_THE_LIMIT = "the limit"  # the SOP limit's current as the step begins


@dataclass(frozen=True)
class Rate:
    """A size of current or power: amps or watts of the pack, or a C-rate."""

    text: str
    value: float
    unit: str  # "A", "W" or "C"

    @classmethod
    def find(cls, text: str) -> Self | None:
        for unit in "CAW":
            value = units.c_rate(text) if unit == "C" else units.convert(text, unit)
            if value is not None:
                if value <= 0:
                    raise InputError(f"{text!r} must be above zero. The verb gives the direction.")
                return cls(text.strip(), value, unit)
        return None

    @classmethod
    def parse(cls, text: object, or_limit: bool = False) -> Self:
        if or_limit and str(text).lower() == _THE_LIMIT:
            return cls(_THE_LIMIT, 1.0, "C")  # the 1C serves only to set a time limit
        if isinstance(text, str) and (rate := cls.find(text)):
            return rate
        raise InputError(f"{text!r} is no rate. Give a C-rate, a current or a power, such as '1C', '2 A' or '10 W'.")

    @property
    def is_the_limit(self) -> bool:
        return self.text == _THE_LIMIT

    @property
    def mode(self) -> Mode:
        return Mode.POWER if self.unit == "W" else Mode.CURRENT

    def of_pack(self, session: Session) -> float:
        """In the unit of `mode`."""
        return self.value * session.capacity_ah if self.unit == "C" else self.value

    def about_a(self, session: Session) -> float:
        if self.unit == "W":
            return self.value / (session.bench.series * float(session.cell.ocv_v(0.5)))
        return self.of_pack(session)


@dataclass(frozen=True)
class Voltage:
    """One cell's voltage: a number, or the name of one of the cell's limits."""

    text: str
    value_v: float | None

    @classmethod
    def find(cls, text: str) -> Self | None:
        name = " ".join(text.lower().split()).removeprefix("the ").replace("cutoff", "cut-off")
        if name in _CELL_VOLTAGES:
            return cls(name, None)
        value_v = units.convert(text, "V")
        return None if value_v is None else cls(text.strip(), value_v)

    @classmethod
    def parse(cls, text: object) -> Self:
        if isinstance(text, str) and (voltage := cls.find(text)):
            return voltage
        raise InputError(f"{text!r} is no voltage. Give one cell's, such as '4.2 V', or 'charge voltage'.")

    def of(self, cell: Cell) -> float:
        if self.value_v is not None:
            return self.value_v
        return cell.limits.full_voltage_v if self.text == _CELL_VOLTAGES[0] else cell.limits.empty_voltage_v

    def limit_violations(self, cell: Cell) -> list[str]:
        """Why this voltage would run into the protection. One that no cell could show is an error."""
        low_v, high_v, value_v = cell.limits.min_voltage_v, cell.limits.max_voltage_v, self.of(cell)
        outside = f"{self.text} is outside the {low_v:g} to {high_v:g} V of {cell.name}"
        if not cell.limits.plausible_v[0] <= value_v <= cell.limits.plausible_v[1]:
            raise InputError(f"{outside}. A step's voltage is one cell's, not the pack's.")
        return [] if low_v <= value_v <= high_v else [outside]
