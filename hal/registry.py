"""Opens a bench from a name, an address or a bench file."""

import os
import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from cells import Cell
from cells.support.errors import InputError, located
from cells.support.files import PathLike
from cells.support.registry import Registry
from cells.support.settings import merged, read_toml
from hal.bench import Bench

_BUILT_IN = {
    "sim": "hal.sim.bench:SimBench",
    "serial": "hal.protocol.client:SerialBench",
    "can": "hal.protocol.client:CanBench",
    "dbc": "hal.devices.can_device:DbcBench",
    "lines": "hal.devices.lines:LinesBench",
    "jbd": "hal.devices.jbd:JbdBench",
    "daly": "hal.devices.daly:DalyBench",
    "jk": "hal.devices.jk.bench:JkBench",
    "scpi": "hal.devices.scpi_bench:ScpiBench",
    "log": "hal.logs.bench:LogBench",
}
REGISTRY = Registry("bench", Bench, group="bms.benches", builtin=_BUILT_IN)


def open_bench(bench: PathLike = "sim", *, cell: Cell | None = None, **options: Any) -> Bench:
    """Open a bench.

    Args:
        bench: `sim`, `KIND:ADDRESS` such as `jbd:/dev/ttyUSB0`, a `module:Class`, or a bench file's path.
        cell: The cell. The simulated bench is made of it, and a SCPI rig takes its limits from it.
        **options: Keys of a bench file, such as `series`, which take the place of the file's. None means not given.

    Returns:
        The open bench. Close it, or use it in a `with` block.

    Raises:
        InputError: The kind, a key or a value cannot be used.
        BenchError: Its port cannot be opened, or the device does not answer.

    Examples:
        >>> import cells, hal
        >>> with hal.open_bench("sim", cell=cells.load("lfp-26650"), series=2, start_soc=0.5) as bench:
        ...     bench.read().voltage_v.round(1)
        array([3.3, 3.3])
    """
    kind, parsed = bench_options(bench, **options)
    with located(bench):
        return kind.from_options(parsed, cell)


def bench_options(bench: PathLike, **options: Any) -> tuple[type[Bench], Any]:
    """The class and the checked options that `open_bench` would use. Nothing is opened."""
    stated = _stated(bench)
    with located(bench):
        if not isinstance(stated.get("kind"), str):
            raise InputError(f"the key kind is missing. Set it to one of {', '.join(REGISTRY.names())}.")
    with located(bench) if "folder" in stated else nullcontext():
        kind = REGISTRY.find(stated["kind"])
    given = {key: value for key, value in options.items() if value is not None}
    for key in ("seed", "start_soc"):  # every caller may pass these, and only a simulation has a use for them
        if key not in kind.Options.model_fields:
            given.pop(key, None)
    if given.get("realistic") and "realistic" not in kind.Options.model_fields:
        raise InputError(
            f"only the simulated bench can be made realistic, and {bench} is none. For `bms serve`, say so there."
        )
    with located(bench):
        return kind, kind.Options.parse(merged(stated, given))


def _stated(bench: PathLike) -> dict[str, Any]:
    if not isinstance(bench, str | os.PathLike):
        raise InputError(f"bench must be a name, 'module:Class' or a bench file's path, not {bench!r:.60}.")
    text, path = str(bench), Path(bench)
    if path.suffix == ".py":
        raise InputError(f"name the class in {text}, as {path.stem}:Class.")
    kind, colon, address = text.partition(":")
    if isinstance(bench, str) and (kind in _BUILT_IN or kind in REGISTRY.names()):  # which scans every package
        return {"kind": kind, "address": address} if colon else {"kind": kind}
    if path.suffix.lower() == ".toml" or path.is_file():
        return {**read_toml(path), "folder": path.parent}
    is_class = kind.replace(".", "_").isidentifier() and address.isidentifier() and not re.fullmatch(r"COM\d+", address)
    if colon and not is_class:
        return {"kind": kind}  # a misspelt kind, which the registry will name
    return {"kind": text}
