"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

_CELL_HELP = "A bundled cell's name, a cell file, or a chemistry and size such as lfp:280Ah."
BENCH_HELP = "sim, jk:PORT, jbd:PORT, daly:PORT, serial:PORT, can:INTERFACE:CHANNEL or a bench file."

Cell = Annotated[str, Option(metavar="NAME|FILE", help=_CELL_HELP)]
OptionalCell = Annotated[str | None, Option(metavar="NAME|FILE", help=f"{_CELL_HELP} In simulation, nca-18650.")]
Bench = Annotated[str, Option(metavar="SPEC", help=BENCH_HELP)]
LogBench = Annotated[Path | None, Option("--bench", metavar="FILE", help="For a CAN log: the bench file that maps it.")]
_READING = "For a log that needs it: "
Columns = Annotated[
    list[str] | None,
    Option("--column", metavar="WHAT=NAME", help=f"{_READING}time, current, voltage, temperature, soc_ref or mode."),
]
Units = Annotated[list[str] | None, Option("--unit", metavar="WHAT=UNIT", help=f"{_READING}such as current=mA.")]
Positive = Annotated[str | None, Option(metavar="charge|discharge", help=f"{_READING}the current's sign.")]
Sheet = Annotated[
    str | None, Option(metavar="NAME", help=f"{_READING}a sheet, a struct, a zip's file, or COLUMN=VALUE.")
]
LogSeries = Annotated[
    int | None, Option("--series", metavar="N", help="For a log with only the pack's voltage: its cells in series.")
]
Series = Annotated[int | None, Option(metavar="N", help="Cells in series.")]
Parallel = Annotated[int | None, Option(metavar="N", help="Cells in each parallel group.")]
Seed = Annotated[int | None, Option(metavar="N", help="Seeds the simulated noise and spread.  [default: 0]")]
Realistic = Annotated[bool, Option("--realistic", help="Give the simulated cells and sensors the errors of real ones.")]
StartSoc = Annotated[str | None, Option(metavar="SOC", help="Where the cells truly start: 0.8 or 80%.")]
InitialSoc = Annotated[str | None, Option(metavar="SOC", help="The estimators' first guess: 0.8 or 80%.")]
Estimators = Annotated[
    list[str] | None,
    Option(
        metavar="NAME", help="A strategy, module:Class, .c file or shared library. It repeats; the first one steers."
    ),
]
Pack = Annotated[Path | None, Option(metavar="FILE", help="A pack file, with changes to the pack manager's settings.")]
Changes = Annotated[
    list[str] | None,
    Option(
        "--set", metavar="NAME.KEY=VALUE", help="Set a value of an estimator, the bench or the pack file. It repeats."
    ),
]
State = Annotated[Path | None, Option(metavar="FILE", help="Go on from this state file, and keep it up.")]
ResetTrips = Annotated[bool, Option("--reset-trips", help="Clear the latched trips that the state file holds.")]
Arm = Annotated[bool, Option("--arm", help="Allow current on a real bench, and frames on a real link.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="The run folder.  [default: runs/NAME-TIME]")]
Live = Annotated[
    bool, Option("--live", help="Show it in the browser as it goes, at the address that is printed first.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON value.")]
Emulate = Annotated[
    str | None, Option(metavar="DEVICE", help="Appear on a link as jbd, daly, jk, or the device of a bench file.")
]
WatchOnly = Annotated[
    bool, Option("--watch-only", help="With --emulate: our protection records its trips, and opens no contactor.")
]
