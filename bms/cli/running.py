"""The commands that start the loop."""

import math
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bms.cli import options


def run(
    scenario: Annotated[str | None, Argument(help="A bundled scenario's name, or a TOML or Python file.")] = None,
    bench: Annotated[str | None, Option(metavar="SPEC", help=f"{options.BENCH_HELP}  [default: sim]")] = None,
    cell: options.OptionalCell = None,
    series: options.Series = None,
    parallel: options.Parallel = None,
    seed: options.Seed = None,
    realistic: options.Realistic = False,
    start_soc: options.StartSoc = None,
    estimator: options.Estimators = None,
    initial_soc: options.InitialSoc = None,
    pack: options.Pack = None,
    changes: options.Changes = None,
    junit: Annotated[Path | None, Option(metavar="FILE", help="Write the checks as JUnit XML.")] = None,
    state: options.State = None,
    reset_trips: options.ResetTrips = False,
    arm: options.Arm = False,
    out: options.Out = None,
    resume: Annotated[
        Path | None, Option(metavar="RUN", help="Go on with an interrupted run. What is not given is as it was.")
    ] = None,
    emulate: options.Emulate = None,
    port: Annotated[
        str | None,
        Option("--port", metavar="PORT", help="With --emulate: the link, in place of the device's own address."),
    ] = None,
    watch_only: options.WatchOnly = False,
    as_json: options.Json = False,
    live: options.Live = False,
) -> None:
    """Drive a scenario on a simulated or real bench.

    Example: bms run pulse --series 3 --estimator ekf --initial-soc 70%
    """
    import bms
    import cells
    import scenarios
    from bms.cli.progress import ProgressBar
    from bms.cli.resuming import Recorded
    from bms.cli.session import Session, conclude, soc_option
    from bms.runtime.setup import open_to_drive
    from cells.support.settings import merged

    if not (scenario or resume):
        raise cells.InputError("name a scenario, as in `bms run udds`, or a run to go on with (--resume).")
    recorded = Recorded(resume)
    session = Session(
        estimator or recorded.estimators, initial_soc, changes, pack, state, reset_trips, arm, None if resume else out
    )
    printing = redirect_stdout(sys.stderr if as_json else sys.stdout)  # a script may print
    with printing:
        script = scenarios.load(scenario) if scenario else recorded.scenario()
    chosen = cells.load(cell) if cell else recorded.cell()
    given = {"series": series, "parallel": parallel, "seed": seed, "realistic": realistic or None}
    spec, keys = recorded.bench(bench)
    keys = merged(keys, {key: value for key, value in given.items() if value is not None} | session.changes.bench)
    start = soc_option("--start-soc", start_soc)

    emulating: dict[str, Any] = {"emulate": emulate, "emulate_port": port, "watch_only": watch_only}

    def start_run() -> "bms.Result":
        with printing, open_to_drive(spec, chosen, arm, **keys) as opened, ProgressBar() as bar:
            keywords = recorded.filled({**session.options(script.name, bar), "start_soc": start, "junit": junit}, out)
            return bms.run(script, opened, cell=chosen or cells.load(), **keywords, **emulating)

    with session.watched(live, as_json, script.name, resume):
        conclude(start_run, as_json)


def replay(
    log: Annotated[Path, Argument(help="A recorded file.")],
    cell: options.Cell,
    bench: options.LogBench = None,
    series: options.LogSeries = None,
    parallel: options.Parallel = None,
    estimator: options.Estimators = None,
    initial_soc: options.InitialSoc = None,
    pack: options.Pack = None,
    changes: options.Changes = None,
    state: options.State = None,
    reset_trips: options.ResetTrips = False,
    arm: options.Arm = False,
    out: options.Out = None,
    columns: options.Columns = None,
    units: options.Units = None,
    positive: options.Positive = None,
    sheet: options.Sheet = None,
    as_json: options.Json = False,
    live: options.Live = False,
) -> None:
    """Run the pack manager over a recorded file.

    Example: bms replay drive.csv --cell my-cell.toml --estimator ekf --estimator coulomb
    """
    import bms
    import cells
    import hal
    from bms.cli.activity import Activity
    from bms.cli.progress import ProgressBar
    from bms.cli.reading import log_options
    from bms.cli.session import Session, conclude

    session, chosen = Session(estimator, initial_soc, changes, pack, state, reset_trips, arm, out), cells.load(cell)
    if session.changes.bench:
        raise cells.InputError("a replay has no bench to --set. Change the bench file.")
    with Activity(f"Reading {log}"):
        recorded = hal.read_log(log, bench=bench, series=series, **log_options(columns, units, positive, sheet))

    def start_replay() -> "bms.Result":
        with ProgressBar() as bar:
            return bms.replay(recorded, cell=chosen, parallel=parallel, **session.options(log.stem, bar))

    with session.watched(live, as_json, log.stem):
        conclude(start_replay, as_json)


def monitor(
    bench: options.Bench,
    cell: options.OptionalCell = None,
    series: options.Series = None,
    parallel: options.Parallel = None,
    duration: Annotated[
        str | None, Option(metavar="TIME", help="Such as 90 or '10 min'.  [default: until Ctrl-C]")
    ] = None,
    estimator: options.Estimators = None,
    initial_soc: options.InitialSoc = None,
    pack: options.Pack = None,
    changes: options.Changes = None,
    state: options.State = None,
    reset_trips: options.ResetTrips = False,
    arm: options.Arm = False,
    out: options.Out = None,
    as_json: options.Json = False,
    live: options.Live = False,
) -> None:
    """Watch and record a live bench, commanding nothing.

    It waits for a port that is not there yet. If --out is not empty, it makes a new folder inside it.

    Example: bms monitor --bench jbd:/dev/ttyUSB0 --cell my-cell.toml
    """
    import bms
    import cells
    from bms.cli.monitor_screen import MonitorScreen
    from bms.cli.session import Session, conclude
    from bms.cli.terminal import say
    from bms.runtime.setup import open_to_watch
    from cells.support.errors import located
    from scenarios.steps import parse_duration_s

    session = Session(estimator, initial_soc, changes, pack, state, reset_trips, arm, out, restarts=True)
    chosen = cells.load(cell) if cell else cells.load()
    if arm and not cell:
        raise cells.InputError("with --arm, others act on this pack's limits. Name its cell (--cell).")
    if not cell:
        say(
            f"Warning: no --cell was given, so SOC and limits are those of {chosen.name}, and wrong for any other.",
            "yellow",
        )
    keys = {"series": series, "parallel": parallel, **session.changes.bench}
    lasting = f"{duration} s" if duration and duration[-1].isdigit() else duration
    with located("duration"):
        patience_s = parse_duration_s(lasting) or math.inf

    def tell_waiting(cause: str) -> None:
        say(f"Waiting {f'for up to {lasting}' if lasting else 'until Ctrl-C'}: {cause}", "yellow")

    def start_monitor() -> "bms.Result":
        with open_to_watch(bench, chosen, patience_s, tell_waiting, **keys) as opened, MonitorScreen() as view:
            return bms.monitor(opened, cell=chosen, duration=lasting, **session.options("monitor", view))

    with session.watched(live, as_json, "monitor"):
        conclude(start_monitor, as_json)
