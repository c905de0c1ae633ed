"""The bench file that reads an emulated device."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cells.support.settings import to_toml
from hal.bench import BenchOptions

# Real instruments are not wired to a simulated pack, so the derived file must not drive them.
_INSTRUMENT_KEYS = "supply", "load", "accept_no_watchdog", "watchdog_s"


def derived_keys(options: BenchOptions, **changes: Any) -> dict[str, Any]:
    """The keys that differ from their defaults, with absolute paths. A change to None leaves its key out."""
    changed = options.model_dump(exclude_defaults=True, exclude=set(_INSTRUMENT_KEYS))
    keys = {key: value for key, value in options.as_dict().items() if key in changed}
    for key in keys:
        value = getattr(options, key)
        if isinstance(value, Path):
            keys[key] = str((options.folder / value).absolute())
        elif isinstance(value, tuple) and all(isinstance(each, Path) for each in value):
            keys[key] = [str((options.folder / each).absolute()) for each in value]
    return {key: value for key, value in (keys | changes).items() if value is not None}


@contextmanager
def derived_bench_file(options: BenchOptions, **changes: Any) -> Iterator[Path]:
    """A bench file with the `derived_keys`, in a temporary folder that is removed when the block ends."""
    with tempfile.TemporaryDirectory(prefix="bms-", ignore_cleanup_errors=True) as folder:
        path = Path(folder, "emulated.toml")
        path.write_text(to_toml(derived_keys(options, **changes)), encoding="utf-8")
        yield path
