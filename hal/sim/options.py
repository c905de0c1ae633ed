"""The keys of a simulated bench's file."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from cells import Cell
from cells.support.settings import Amps, Celsius, Fraction, Seconds, Settings, Volts, Watts, measured_in
from hal.bench import BenchOptions

Factor = Annotated[float, Field(ge=0.05, le=100)]
# For an optional table: true turns it on with its defaults.
_OR_SWITCH = BeforeValidator(lambda given: {} if given is True else None if given is False else given)


class Spread(Settings):
    """How far the cells lie either side of the cell file's values, and of the start."""

    capacity: Fraction = Field(default=0.02, le=0.9)
    resistance: Fraction = Field(default=0.05, le=0.9)
    soc: Fraction = 0.005


class ParallelSpread(Settings):
    """How far the cells of a parallel group lie either side of the group's values."""

    capacity: Fraction = Field(default=0.02, le=0.9)
    resistance: Fraction = Field(default=0.1, le=0.9)


class Ageing(Settings):
    """How fast the cells wear. Each fade is a fraction of the capacity, at 25 °C."""

    fade_per_1000_cycles: Fraction = 0.2
    fade_in_first_year: Fraction = 0.02
    activation_energy_j_per_mol: Annotated[float, measured_in("J/mol")] = Field(default=30_000.0, ge=0, le=2e5)
    resistance_per_fade: float = Field(default=1.5, ge=0, le=100)
    spread: Fraction = 0.2  # of each cell's rate, either side of these


class EachCell(Settings):
    """A value for each cell, in place of the spread."""

    capacity: tuple[Factor, ...] = ()
    resistance: tuple[Factor, ...] = ()
    soc: tuple[Fraction, ...] = ()

    @property
    def count(self) -> int:
        return max(len(self.capacity), len(self.resistance), len(self.soc))


class Supply(Settings):
    max_current_a: Amps | None = Field(default=None, ge=0)
    max_power_w: Watts | None = Field(default=None, ge=0)
    max_voltage_v: Volts | None = Field(default=None, gt=0)


class Load(Settings):
    max_current_a: Amps | None = Field(default=None, ge=0)
    max_power_w: Watts | None = Field(default=None, ge=0)
    min_voltage_v: Volts | None = Field(default=None, ge=0)


class Channel(Settings):
    """One kind of ADC channel, in its own unit. The calibration does not know of `gain` and `offset`."""

    bits: int = Field(default=16, ge=4, le=24)
    range: tuple[float, float] | None = None
    gain: float = Field(default=1.0, gt=0)
    offset: float = 0.0
    noise: float | None = Field(default=None, ge=0)


class CurrentChannel(Channel):
    range: tuple[Amps, Amps] | None = None
    offset: Amps = 0.0
    noise: Amps | None = Field(default=None, ge=0)


class VoltageChannel(Channel):
    range: tuple[Volts, Volts] | None = None
    offset: Volts = 0.0
    noise: Volts | None = Field(default=None, ge=0)


class TemperatureChannel(Channel):
    range: tuple[Annotated[float, measured_in("degC")], Annotated[float, measured_in("degC")]] | None = None
    offset: Annotated[float, measured_in("K")] = 0.0
    noise: Annotated[float, measured_in("K")] | None = Field(default=None, ge=0)


class AdcOptions(Settings):
    current: CurrentChannel = CurrentChannel()
    voltage: VoltageChannel = VoltageChannel()
    temperature: TemperatureChannel = TemperatureChannel()


class SimOptions(BenchOptions):
    seed: int = Field(default=0, ge=0)
    plant: Literal["model", "pybamm"] = "model"
    true_cell: str | Cell | None = None  # the cell to simulate, if not the one that the pack manager is told of
    realistic: bool = False
    period_s: Seconds = Field(default=1.0, ge=1e-4, le=600)
    start_soc: Fraction | None = None
    ambient_c: Celsius | None = None
    bleed_a: Amps = Field(default=0.1, ge=0)  # at half charge: the bleed is a resistor
    spread: Spread = Spread()
    cells: EachCell = EachCell()
    parallel_spread: Annotated[ParallelSpread | None, _OR_SWITCH] = None
    ageing: Annotated[Ageing | None, _OR_SWITCH] = None
    neighbour_w_per_k: Annotated[float, measured_in("W/K")] = Field(default=0.0, ge=0, le=1000)
    supply: Supply = Supply()
    load: Load = Load()
    adc: AdcOptions = AdcOptions()

    def is_own_model(self, cell: Cell) -> bool:
        """Whether the simulated cells obey the very equations that an estimator is given for `cell`."""
        same_cell = self.true_cell is None or self.true_cell in (cell, cell.name)
        return same_cell and self.plant == "model" and not self.realistic
