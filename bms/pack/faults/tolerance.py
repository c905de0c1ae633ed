"""How far a healthy cell may be from its cell file, before protection takes the difference for a fault."""

from typing import Annotated

from pydantic import Field

from cells.support.settings import Settings, Volts, measured_in

Factor = Annotated[float, measured_in("dimensionless")]


class ToleranceSettings(Settings):
    """Capacity and resistance are factors on the cell file's."""

    min_capacity: Factor = Field(default=0.4, ge=0.05, le=1)
    max_capacity: Factor = Field(default=1.15, ge=1, le=10)
    max_resistance: Factor = Field(default=3.0, ge=1, le=100)
    ocv_v: Volts = Field(default=0.04, ge=0, le=1)
