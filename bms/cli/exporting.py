"""`bms export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bms.cli import options


def export(
    cell: options.Cell,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for soc.h, soc.c and their check.")],
    force: Annotated[bool, Option("--force", help="Replace files that were edited, or are not an export's.")] = False,
    as_json: options.Json = False,
) -> None:
    """Write an SOC estimator as C for a microcontroller.

    Example: bms export --cell lfp:280Ah --out firmware
    """
    import cells
    from bms.cli import terminal
    from bms.cli.activity import Activity
    from bms.record.folder import to_json
    from estimators.embedded.export import write_files

    with Activity("Writing and building the C"):
        exported = write_files(cells.load(cell), out, force)
    if as_json:
        figures = {key: getattr(exported, key) for key in ("state_bytes", "table_error_v", "warnings")}
        print(to_json({"files": [str(path) for path in exported.paths], **figures}, indent=2))
    else:
        terminal.say(f"Wrote {', '.join(path.name for path in exported.paths)} in {out}.", "bold", terminal.out)
        terminal.say(
            f"Each cell's state takes {exported.state_bytes} bytes. Each table is within "
            f"{1000 * exported.table_error_v:.2f} mV of the cell file's, at 1C.",
            "",
            terminal.out,
        )
    for warning in exported.warnings:
        terminal.say(f"Warning: {warning}", "yellow")
