"""The keys of a pack file: a user's changes to how the pack manager works."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from bms.pack.balancing import BalancingSettings
from bms.pack.contactor import ContactorSettings
from bms.pack.faults.monitor import RuleSettings
from bms.pack.faults.tolerance import ToleranceSettings
from bms.pack.limits import LimitSettings
from cells.support.errors import InputError, located
from cells.support.files import PathLike
from cells.support.settings import Seconds, Settings, format_version, read_toml
from estimators.c.paths import anchored


class BroadcastSettings(Settings):
    address: str | None = None  # INTERFACE:CHANNEL; with none, nothing is sent
    protocol: Literal["native", "pylontech"] = "native"
    mapping: Path | None = None  # a bench file, as whose device the pack is announced
    period_s: Seconds = Field(default=1.0, gt=0)
    bitrate: int = Field(default=500_000, gt=0)
    driver: dict[str, Any] = {}  # noqa: RUF012

    @model_validator(mode="after")
    def _one_protocol(self) -> Self:
        if self.mapping and self.protocol != "native":
            raise InputError(f"a mapping takes the place of a protocol, so leave out protocol = {self.protocol!r}.")
        return self


class ArmingSettings(Settings):
    """Overrides for what arming a real bench refuses."""

    max_period_s: Seconds | None = Field(default=None, gt=0)  # left out, it follows from the scenario's current
    check_resting_voltage: bool = True


class PackSettings(Settings):
    format: Annotated[int, format_version(2)] = 2
    contactor: ContactorSettings = ContactorSettings()
    protection: dict[str, RuleSettings] = {}  # noqa: RUF012
    tolerance: ToleranceSettings = ToleranceSettings()
    arming: ArmingSettings = ArmingSettings()
    limits: LimitSettings = LimitSettings()
    balancing: BalancingSettings = BalancingSettings()
    # By cell number, in place of the first estimator.
    strategies: dict[int, Annotated[str, BeforeValidator(anchored)]] = {}  # noqa: RUF012
    broadcast: BroadcastSettings = BroadcastSettings()

    @classmethod
    def read(cls, path: PathLike) -> Self:
        return cls.parse(read_pack_file(path))


def read_pack_file(path: PathLike) -> dict[str, Any]:
    """Its keys, once checked. A path to C or to a mapping is taken from the file's own folder."""
    keys = read_toml(path)
    with located(path):
        PackSettings.parse(keys)
    if by_cell := keys.get("strategies"):
        keys["strategies"] = {number: anchored(each, Path(path).parent) for number, each in by_cell.items()}
    if mapping := keys.get("broadcast", {}).get("mapping"):
        keys["broadcast"]["mapping"] = str(Path(path).absolute().parent / mapping)
    return keys
