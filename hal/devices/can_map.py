"""The keys of a bench file that say where a CAN device keeps its readings."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple

from pydantic import BeforeValidator, model_validator

from cells.support.errors import InputError, unknown
from cells.support.settings import bundled_names, merged, read_toml
from hal.bench import BenchOptions
from hal.devices.isotp import Reply
from hal.devices.mapping import ChannelMap, CurrentMap, as_list

_MAPPINGS = Path(__file__).parent / "mappings"
PACK, LOWEST, HIGHEST = "pack_voltage", "min_cell_voltage", "max_cell_voltage"
_FOR_EACH_SIGNAL = "signal", "gain", "offset"


class SignalMap(ChannelMap):
    """Its own keys overrule the DBC."""

    signed: bool | None = None
    range: tuple[float, float] | None = None  # in the signal's own unit; a value outside it is no reading
    no_value: Annotated[tuple[int, ...], BeforeValidator(as_list)] | None = None  # raw counts that are no reading

    @model_validator(mode="after")
    def _range_rises(self) -> "SignalMap":
        if self.range and self.range[0] >= self.range[1]:
            raise InputError("range must be [lowest, highest].")
        return self


class CurrentSignalMap(SignalMap, CurrentMap):
    pass


class Table(NamedTuple):
    key: str  # as the bench file has it
    settings: SignalMap
    is_sensor: bool = True  # so that any count with a name is likely to be no reading


class CanMaps(BenchOptions):
    needs_voltages: ClassVar[bool] = True

    dbc: Annotated[tuple[Path, ...], BeforeValidator(as_list)] = ()
    mapping: str | None = None  # a bundled one, which the file's own keys then change
    replies: tuple[Reply, ...] = ()
    ignore_messages: Annotated[tuple[str, ...], BeforeValidator(as_list)] = ()
    voltage: SignalMap | None = None
    pack_voltage: SignalMap | None = None
    min_cell_voltage: SignalMap | None = None
    max_cell_voltage: SignalMap | None = None
    current: CurrentSignalMap | None = None
    temperature: SignalMap | None = None

    @model_validator(mode="before")
    @classmethod
    def _start_from_mapping(cls, given: Any) -> Any:
        if not isinstance(given, Mapping) or (name := given.get("mapping")) is None:
            return given
        if name not in bundled_names(_MAPPINGS):
            raise unknown("mapping", str(name), bundled_names(_MAPPINGS))
        bundled = read_toml(_MAPPINGS / f"{name}.toml")
        return merged({key: value for key, value in bundled.items() if key != "dbc"}, given)

    @model_validator(mode="after")
    def _has_voltages(self) -> "CanMaps":
        if (self.min_cell_voltage is None) != (self.max_cell_voltage is None):
            raise InputError(f"[{LOWEST}] and [{HIGHEST}] go together. Add the other.")
        if self.voltage and self.min_cell_voltage:
            raise InputError(f"[voltage] gives every cell, so leave out [{LOWEST}] and [{HIGHEST}].")
        if self.needs_voltages and not (self.voltage or self.pack_voltage or self.min_cell_voltage):
            raise InputError(
                f"the key voltage is missing. Add it, or for a pack that does not send each cell, [{PACK}] or "
                f"[{LOWEST}] and [{HIGHEST}]."
            )
        if self.needs_voltages and not (self.voltage or self.series):
            raise InputError("no table gives each cell's voltage, so state how many cells there are: series = N.")
        if self.min_cell_voltage and self.series == 1:
            raise InputError("one cell has no lowest and highest. Map it in [voltage], or correct series.")
        if not (self.dbc or self.replies or self.bundled_dbc):
            raise InputError("the key dbc is missing. Add it.")
        return self

    @property
    def bundled(self) -> dict[str, Any]:
        """The keys of its `mapping`."""
        return read_toml(_MAPPINGS / f"{self.mapping}.toml") if self.mapping else {}

    @property
    def bundled_dbc(self) -> Path | None:
        name = self.bundled.get("dbc")
        return _MAPPINGS / name if name else None

    def tables(self) -> dict[str, Table]:
        """By what each gives. With too few signals for the cells, [voltage] gives the pack's, or the extreme cells'."""
        keys = "current", "voltage", PACK, LOWEST, HIGHEST, "temperature"
        tables = {key: Table(key, settings) for key in keys if (settings := getattr(self, key))}
        cells = self.voltage
        if cells and (self.series or 0) > len(cells.signal) and not (cells.index or cells.count):
            if len(cells.signal) == 1 and "*" not in cells.signal[0] and PACK not in tables:
                tables[PACK] = tables.pop("voltage")
            elif extremes := self.named_extremes():
                del tables["voltage"]
                for key, place in extremes.items():
                    own = {name: (each[place % len(each)],) for name, each in cells if name in _FOR_EACH_SIGNAL}
                    tables[key] = Table("voltage", cells.model_copy(update=own))
        return tables

    def named_extremes(self) -> dict[str, int]:
        """Their places in [voltage], if it lists two signals that are named as the lowest cell and the highest."""
        names = [name.rpartition(".")[2].lower() for name in self.voltage.signal] if self.voltage else []
        for low, high in (0, 1), (1, 0):
            if len(names) == 2 and re.search("min|low", names[low]) and re.search("max|high", names[high]):
                return {LOWEST: low, HIGHEST: high}
        return {}
