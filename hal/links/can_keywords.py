"""The arguments of a python-can bus, in the types that its interface expects.

python-can converts them only while it also merges the user's own configuration files, which must not reach a bench.
"""

from collections.abc import Mapping
from typing import Any

from cells.support.errors import InputError, unknown

# Their channel is a name, a port or a serial number, even if it is all digits.
_TEXT_CHANNELS = {"etas", "nican", "nixnet", "robotell", "seeedstudio", "serial", "slcan", "socketcan", "socketcand"}
_TIMING = "f_clock", "brp", "tseg1", "tseg2", "sjw"
_FD_TIMING = ("f_clock", *(f"{phase}_{key}" for phase in ("nom", "data") for key in _TIMING[1:]))


def bus_keywords(interface: str, channel: str, driver: Mapping[str, Any]) -> dict[str, Any]:
    import can
    from can.util import cast_from_string

    if taken := {"interface", "channel", "ignore_config"} & driver.keys():
        raise InputError(f"driver cannot set {min(taken)}. The address gives the interface and the channel.")
    text = {"channel", "serial"} if interface == "usb2can" else {"channel"} if interface in _TEXT_CHANNELS else set()
    keywords: dict[str, Any] = {
        key: cast_from_string(value) if isinstance(value, str) and key not in text else value
        for key, value in {"channel": channel, **driver}.items()
    }
    if "fd" in keywords:
        keywords["fd"] = bool(keywords["fd"])
    if not isinstance(state := keywords.get("state", can.BusState.ACTIVE), can.BusState):
        if str(state).upper() not in can.BusState.__members__:
            raise unknown("state in driver", str(state), can.BusState.__members__)
        keywords["state"] = can.BusState[state.upper()]
    if isinstance(table := keywords.get("timing"), Mapping):
        keywords["timing"] = _timing(table)
        if keywords["timing"] is None:
            raise InputError(f"the timing in driver needs {', '.join(_TIMING)}, or for CAN FD {', '.join(_FD_TIMING)}.")
    elif table is None and (timing := _timing(keywords)):
        keywords["timing"] = timing
    return keywords


def _timing(keys: Mapping[str, Any]) -> Any:
    """The bit timing that these keys give in full, if any."""
    import can

    try:
        if all(key in keys for key in _FD_TIMING):
            fd: dict[str, Any] = {key: int(keys[key]) for key in _FD_TIMING}
            return can.BitTimingFd(**fd)
        if all(key in keys for key in _TIMING):
            classic: dict[str, Any] = {key: int(keys[key]) for key in (*_TIMING, "nof_samples") if key in keys}
            return can.BitTiming(**classic)
    except (ValueError, TypeError, ZeroDivisionError) as error:
        raise InputError(f"the bit timing in driver is not a possible one: {str(error).rstrip('.')}.") from None
    return None
