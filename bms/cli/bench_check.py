"""The command that checks a bench's firmware."""

from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from bms.cli import options

if TYPE_CHECKING:
    from bms.runtime.bench_check.report import Finding

_STYLES = {"pass": "green", "fail": "bold red", "not checked": "yellow"}


def check_bench(
    bench: Annotated[str, Option(metavar="SPEC", help="serial:PORT, can:INTERFACE:CHANNEL, or their bench file.")],
    cell: Annotated[str | None, Option(metavar="NAME|FILE", help="The cell on the bench. --arm needs it.")] = None,
    arm: Annotated[bool, Option("--arm", help="Also close the contactor, and let a current of C/10 flow.")] = False,
    pack: options.Pack = None,
    changes: options.Changes = None,
    as_json: options.Json = False,
) -> None:
    """Check, point by point, whether a bench's firmware keeps our protocol. Without --arm, no current flows.

    Example: bms check-bench --bench serial:/dev/ttyACM0 --cell my-cell.toml --arm
    """
    import cells
    from bms.cli import exits
    from bms.cli.terminal import err, out, say
    from bms.record.folder import to_json
    from bms.record.wording import VERDICTS
    from bms.runtime.bench_check import check
    from bms.runtime.bench_check.report import Verdict
    from bms.runtime.settings_by_name import read_changes

    def show(finding: "Finding") -> None:
        console = err if as_json else out
        say(f"{finding.verdict:<13}{finding.name:<17}{finding.seen}.", _STYLES[finding.verdict], console)
        if finding.advice:
            say(f"{'':<30}{finding.advice}", "", console)

    changed, chosen = read_changes(changes, [], pack), cells.load(cell) if cell else None
    try:
        report = check.check_bench(bench, cell=chosen, arm=arm, pack=changed.pack, show=show, tell=say, **changed.bench)
    except KeyboardInterrupt as interrupt:
        if not hasattr(interrupt, "report"):
            raise
        report = interrupt.report
    if as_json:
        print(to_json(report.as_dict(), indent=2))
    else:
        passed, failed, skipped = (report.count(each) for each in (Verdict.PASS, Verdict.FAIL, Verdict.NOT_CHECKED))
        counts = f"{passed} points passed, {failed} failed and {skipped} were not checked"
        say(f"{report.bench}: {VERDICTS[report.status]}. {counts}.", "bold", out)
    if report.reason:
        say(report.reason, "bold red")
    raise Exit(exits.OF_OUTCOME[report.status])
