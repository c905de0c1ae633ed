"""A CAN device with a DBC, live."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from cells.support.errors import InputError, unknown
from cells.support.settings import Seconds, bundled_names, merged, read_toml
from hal.devices.dbc import DbcDecoder
from hal.devices.mapping import Maps, Name, as_list
from hal.devices.sensed import SensedBench, SensedOptions, Source
from hal.links.can import CanLink

_MAPPINGS = Path(__file__).parent / "mappings"


class DbcOptions(SensedOptions, Maps):
    dbc: Annotated[tuple[Path, ...], BeforeValidator(as_list), Field(min_length=1)]
    mapping: str | None = None  # a bundled one, which the file's own keys then change
    address: str | None = None  # a log needs none
    bitrate: int = Field(default=500_000, gt=0)
    driver: dict[str, Any] = {}  # noqa: RUF012
    log_bus: Name | None = None  # which bus to read, in a log that holds several
    period_s: Seconds = Field(default=0.1, ge=0.005, le=600)

    @model_validator(mode="before")
    @classmethod
    def _start_from_mapping(cls, given: Any) -> Any:
        if not isinstance(given, Mapping) or (name := given.get("mapping")) is None:
            return given
        if name not in bundled_names(_MAPPINGS):
            raise unknown("mapping", str(name), bundled_names(_MAPPINGS))
        return merged(read_toml(_MAPPINGS / f"{name}.toml"), given)

    def decoder(self) -> DbcDecoder:
        return DbcDecoder([self.folder / path for path in self.dbc], self, self.series)


class _CanSource(Source):
    def __init__(self, options: DbcOptions) -> None:
        self._decoder = options.decoder()
        if options.address is None:
            raise InputError("the key address is missing. Add it, such as address = 'socketcan:can0'.")
        self._link = CanLink(options.address, options.bitrate, options.driver)
        self.name, self.collector = f"can:{options.address}", self._decoder.collector
        self.measures_current, self._link.counts = options.current is not None, self.collector.counts

    def gather(self, until_s: float) -> None:
        while time.monotonic() < until_s:
            if frame := self._link.read():
                self._decoder.feed(frame)

    def discard(self) -> None:
        self._link.discard()

    def seen(self) -> str:
        return f"{self._link.seen()} {self._decoder.wanted}"

    def close(self) -> None:
        self._link.close()


class DbcBench(SensedBench):
    """Any CAN device with a DBC, by a bench file that maps its signals."""

    Options = DbcOptions

    def _open_source(self, options: DbcOptions) -> Source:
        return _CanSource(options)
