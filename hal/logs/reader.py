"""Reads a log as it came off the cycler, out of a spreadsheet or off a CAN bus."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from cells.support.errors import InputError, located
from cells.support.files import PathLike
from hal.logs.archives import unpacked
from hal.logs.corrections import corrected
from hal.logs.log import Log
from hal.logs.options import ReadOptions


def read_log(
    path: PathLike,
    *,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    units: Mapping[str, str] | None = None,
    positive: str | None = None,
    sheet: str | None = None,
    bench: PathLike | None = None,
    profile: bool = False,
    series: int | None = None,
) -> Log:
    """Read a cycler's export, a spreadsheet, a run's samples or a CAN log. The keywords are for what it does not show.

    Args:
        path: The file.
        columns: Column names by quantity, as in `{"current": "I"}`, or their numbers from 1, as in `{"time": "1"}`.
        units: Units by quantity, as in `{"current": "mA"}`.
        positive: Which current is positive in the file: `"charge"` or `"discharge"`.
        sheet: Which log, where it holds several: a workbook's sheet, a MATLAB struct, a file in a zip archive, or the
            rows of one battery, as in `"Battery=1"`.
        bench: For a CAN log, the bench file that maps its signals.
        profile: It is a load to be played, so it needs no voltage and may have a power in place of a current.
        series: For a table with only a pack's voltage, how many cells to divide that between.

    Returns:
        The recording, with any doubts about it in `warnings`. It has a few rows more than the file where a gap or a
        step's missing start would otherwise move the wrong charge.

    Raises:
        InputError: The file cannot be read, or a column, a unit or the sign cannot be told.
    """
    given = {"columns": columns or {}, "units": units or {}, "positive": positive, "sheet": sheet, "profile": profile}
    options = ReadOptions.parse({**given, "series": series})
    if bench is not None and (columns or units or positive or series):
        raise InputError(f"a CAN log's signals, units, sign and cells are those of its bench file. Change {bench}.")
    read = _read_table if bench is None else _can_reader(bench)
    with located(path):
        try:
            # A CAN log is decompressed as it is read, so it has no limit and may be cut short.
            with unpacked(Path(path), sheet, zip_only=bench is not None) as (plain, sheet):
                return read(plain, str(path), options.model_copy(update={"sheet": sheet}))
        except OSError as error:
            raise InputError(f"cannot read it: {error.strerror or 'it is damaged'}.") from None


def _read_table(path: Path, name: str, options: ReadOptions) -> Log:
    from hal.logs.containers import open_table
    from hal.logs.interpret import Interpreter

    try:
        return Interpreter(open_table(path, options), options).log(name)
    except InputError:
        from hal.logs.can_log import can_log_format

        if kind := can_log_format(path):
            raise InputError(
                f"it is a CAN log ({kind}). Give the bench file that maps its signals (--bench FILE)."
            ) from None
        raise


def _can_reader(bench: PathLike) -> Callable[[Path, str, ReadOptions], Log]:
    from hal.devices.can_device import DbcOptions
    from hal.logs.can_log import read_can_log
    from hal.registry import bench_options

    _, mapping = bench_options(bench)
    if not isinstance(mapping, DbcOptions):
        raise InputError(f"{bench} maps no CAN signals. A CAN log needs a bench file with kind = 'dbc'.")
    with located(bench):
        decoder = mapping.decoder()

    def read(path: Path, name: str, options: ReadOptions) -> Log:
        if options.sheet:
            raise InputError("a CAN log has no sheets. To choose one of its buses, set log_bus in the bench file.")
        return corrected(read_can_log(path, name, decoder, mapping))

    return read
