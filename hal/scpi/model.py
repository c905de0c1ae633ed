"""The file that holds one instrument model's commands."""

import re
from typing import Annotated, Literal

from pydantic import Field

from cells.support.settings import Seconds, Settings, format_version


class Setting(Settings):
    set: str  # with {value}
    get: str


class LeftOverMode(Settings):
    """A mode that an earlier user may have left on, and in which the output would not follow our settings."""

    name: str
    clear: tuple[str, ...] = ()  # a model without the mode may reject these
    query: str | None = None  # asked after them
    on: re.Pattern[str] = re.compile("1|ON")  # the whole of an answer, in upper case, that means it is still on
    on_bit: int | None = Field(default=None, ge=0)  # or, in a hex status word, channel 1's bit


class SerialSettings(Settings):
    """What an instrument needs on RS-232, and on no other interface."""

    data_bits: Literal[7, 8] = 8
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1
    line_end: Literal["\n", "\r\n"] = "\n"
    first: tuple[str, ...] = ()  # before anything else, even *IDN?; they must not change the output


class Model(Settings):
    """A command set. {channel} stands for the channel in any of its commands."""

    format: Annotated[int, format_version(2)] = 2
    role: Literal["supply", "load"]
    identity: str  # a part of the answer to *IDN?, in any case
    pause_s: Seconds = Field(default=0.0, ge=0)  # after each command
    serial: SerialSettings = SerialSettings()
    remote: tuple[str, ...] = ()  # once, when it has been identified; they must not change the output
    select: tuple[str, ...] = ()  # on opening, and before each command without {channel}; likewise
    modes: tuple[LeftOverMode, ...] = ()
    prepare: tuple[str, ...] = ()  # before the first current, with the output off
    on: str
    off: str
    is_on: str
    on_bit: int | None = None  # if `is_on` gives a hex status word: channel 1's bit
    error: str | None = None
    measure_voltage: str
    measure_current: str
    current: Setting
    voltage: Setting | None = None  # a supply's
    protection: Setting | None = None  # a supply's over-voltage trip, or the voltage below which a load does not draw
