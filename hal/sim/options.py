"""The keys of a simulated bench's file."""

from typing import Annotated, Literal

from pydantic import Field

from cells import Cell
from cells.support.settings import Amps, Celsius, Fraction, Seconds, Settings, Volts, Watts, measured_in
from hal.bench import BenchOptions

Factor = Annotated[float, Field(ge=0.05, le=100)]


class Spread(Settings):
    """How far the cells lie either side of the cell file's values, and of the start."""

    capacity: Fraction = Field(default=0.02, le=0.9)
    resistance: Fraction = Field(default=0.05, le=0.9)
    soc: Fraction = 0.005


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
    period_s: Seconds = Field(default=1.0, ge=1e-4, le=600)
    start_soc: Fraction | None = None
    ambient_c: Celsius | None = None
    bleed_a: Amps = Field(default=0.1, ge=0)  # at half charge: the bleed is a resistor
    spread: Spread = Spread()
    cells: EachCell = EachCell()
    supply: Supply = Supply()
    load: Load = Load()
    adc: AdcOptions = AdcOptions()
