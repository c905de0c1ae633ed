"""The keys of a pack file: a user's changes to how the pack manager works."""

from typing import Annotated, Any, Literal

from pydantic import Field

from bms.pack.balancing import BalancingSettings
from bms.pack.contactor import ContactorSettings
from bms.pack.faults.monitor import RuleSettings
from bms.pack.faults.tolerance import ToleranceSettings
from bms.pack.limits import LimitSettings
from cells.support.settings import Seconds, Settings, format_version


class BroadcastSettings(Settings):
    address: str | None = None  # INTERFACE:CHANNEL; with none, nothing is sent
    protocol: Literal["native", "pylontech"] = "native"
    period_s: Seconds = Field(default=1.0, gt=0)
    bitrate: int = Field(default=500_000, gt=0)
    driver: dict[str, Any] = {}  # noqa: RUF012


class ArmingSettings(Settings):
    """Overrides for what arming a real bench refuses."""

    max_period_s: Seconds | None = Field(default=None, gt=0)  # left out, it follows from the scenario's current
    check_resting_voltage: bool = True


class PackSettings(Settings):
    format: Annotated[int, format_version(1)] = 1
    contactor: ContactorSettings = ContactorSettings()
    protection: dict[str, RuleSettings] = {}  # noqa: RUF012
    tolerance: ToleranceSettings = ToleranceSettings()
    arming: ArmingSettings = ArmingSettings()
    limits: LimitSettings = LimitSettings()
    balancing: BalancingSettings = BalancingSettings()
    strategies: dict[int, str] = {}  # by cell number, in place of the first estimator  # noqa: RUF012
    broadcast: BroadcastSettings = BroadcastSettings()
