"""The tables of a bench file that count only when we send as its device: [send] and [dut]."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from cells.support.errors import InputError
from cells.support.settings import Seconds, Settings
from hal.devices.can_map import CurrentSignalMap, SignalMap
from hal.devices.mapping import as_list


def _as_code(given: Any) -> Any:
    if isinstance(given, str) or (isinstance(given, int | float) and abs(given) < 1e300):
        return given if isinstance(given, str) else float(given)
    raise InputError(f"should be a number or a name, not {given!r:.60}.")


Code = Annotated[float | str, BeforeValidator(_as_code)]  # as the DBC scales it, or by its name there
Codes = Annotated[tuple[Code, ...], BeforeValidator(as_list), Field(min_length=1)]
_Time = Annotated[Seconds, Field(ge=0.001, le=3600)]


class SentSignal(SignalMap):
    value: Code  # one of the pack's values, or a constant
    positive: Literal["discharge", "charge"] | None = None
    rule: Annotated[tuple[str, ...], BeforeValidator(as_list)] = ()  # those that a trip or a warning is about
    codes: dict[str, Code] = {}  # for each state, or for true and false  # noqa: RUF012
    cells_per_signal: int | None = Field(default=None, ge=1, le=64)


class ChecksumMap(Settings):
    signal: str
    kind: str
    data_id: Annotated[tuple[Annotated[int, Field(ge=0, le=0xFFFF)], ...], BeforeValidator(as_list)] = ()


class SentMessage(Settings):
    cycle_s: _Time | None = None
    spacing_s: _Time | None = None  # from one group to the next
    counter: str | None = None
    counter_max: int | None = Field(default=None, ge=1)
    checksum: ChecksumMap | None = None


def _by_signal(given: Any) -> Any:
    """Each entry as a whole table. To TOML, MESSAGE.SIGNAL without quotes is a table inside a table."""
    if not isinstance(given, Mapping):
        return given
    tables: dict[str, Any] = {}
    for name, entry in given.items():
        if not isinstance(entry, Mapping):
            tables[name] = {"signal": name, "value": entry}
        elif entry and entry.keys().isdisjoint(SentSignal.model_fields):
            tables |= _by_signal({f"{name}.{signal}": each for signal, each in entry.items()})
        else:
            tables[name] = {"signal": name, **entry}
    return tables


class SendMap(Settings):
    signals: Annotated[dict[str, SentSignal], BeforeValidator(_by_signal)] = {}  # noqa: RUF012
    messages: dict[str, SentMessage] = {}  # noqa: RUF012


class ContactorMap(Settings):
    signal: str
    closed: Codes | None = None


class BalancingMap(Settings):
    signal: Annotated[tuple[str, ...], BeforeValidator(as_list), Field(min_length=1)]
    index: str | None = None
    first_index: int = 0
    cells_per_signal: int | None = Field(default=None, ge=1, le=64)


class FlagMap(Settings):
    signal: str
    value: Codes | None = None
    bit: int | None = Field(default=None, ge=0, le=63)

    @model_validator(mode="after")
    def _one_test(self) -> "FlagMap":
        if self.value is not None and self.bit is not None:
            raise InputError("give value or bit, not both.")
        return self


def _as_flag(given: Any) -> Any:
    return {"signal": given} if isinstance(given, str) else given


class DutMap(Settings):
    demand: CurrentSignalMap | None = None
    contactor: ContactorMap | None = None
    balancing: BalancingMap | None = None
    soc: SignalMap | None = None
    flags: dict[str, Annotated[FlagMap, BeforeValidator(_as_flag)]] = {}  # noqa: RUF012
    timeout_s: Seconds | None = Field(default=None, gt=0)
    wait_s: Seconds = Field(default=30.0, gt=0)
