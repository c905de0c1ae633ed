"""The commands that start the loop."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bms.cli import options


def run(
    scenario: Annotated[str, Argument(help="A bundled scenario's name, or a scenario file.")],
    bench: options.Bench = "sim",
    cell: options.OptionalCell = None,
    series: options.Series = None,
    parallel: options.Parallel = None,
    seed: options.Seed = None,
    start_soc: options.StartSoc = None,
    estimator: options.Estimators = None,
    initial_soc: options.InitialSoc = None,
    pack: options.Pack = None,
    changes: options.Changes = None,
    arm: Annotated[bool, Option("--arm", help="Allow current to flow on a real bench.")] = False,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Drive a scenario on a simulated or real bench.

    Example: bms run pulse --series 3 --estimator ekf --initial-soc 70%
    """
    import bms
    import cells
    import hal
    import scenarios
    from bms.cli.progress import ProgressBar
    from bms.cli.session import Session, conclude, soc_option

    session = Session(estimator, initial_soc, changes, pack, out)
    script, start = scenarios.load(scenario), soc_option("--start-soc", start_soc)
    chosen = cells.load(cell) if cell else cells.load()
    keys = {"series": series, "parallel": parallel, "seed": seed, **session.changes.bench}

    def start_run() -> "bms.Result":
        with hal.open_bench(bench, cell=chosen, **keys) as opened, ProgressBar() as bar:
            return bms.run(script, opened, cell=chosen, start_soc=start, arm=arm, **session.options(script.name, bar))

    conclude(start_run, as_json)


def replay(
    log: Annotated[Path, Argument(help="A recorded file.")],
    cell: options.Cell,
    parallel: options.Parallel = None,
    estimator: options.Estimators = None,
    initial_soc: options.InitialSoc = None,
    pack: options.Pack = None,
    changes: options.Changes = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Run the pack manager over a recorded file.

    Example: bms replay drive.csv --cell my-cell.toml --estimator ekf --estimator coulomb
    """
    import bms
    import cells
    from bms.cli.progress import ProgressBar
    from bms.cli.session import Session, conclude

    session, chosen = Session(estimator, initial_soc, changes, pack, out), cells.load(cell)

    def start_replay() -> "bms.Result":
        with ProgressBar() as bar:
            return bms.replay(
                log, cell=chosen, parallel=1 if parallel is None else parallel, **session.options(log.stem, bar)
            )

    conclude(start_replay, as_json)
