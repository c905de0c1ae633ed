"""The command that serves a run folder."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def view(
    run: Annotated[Path, Argument(help="The folder of a run, a replay or a monitor.")],
    host: Annotated[
        str, Option(metavar="ADDRESS", help="Where to listen. With 0.0.0.0, anyone on your network can watch.")
    ] = "127.0.0.1",
    port: Annotated[int, Option(metavar="N", min=0, max=65535, help="The port, or 0 for any that is free.")] = 0,
) -> None:
    """Show a run in the browser, finished or growing.

    It prints the page's address, and serves it until Ctrl-C.

    Example: bms view runs/udds-20260101-120000
    """
    from bms.record.folder import SAMPLES, SUMMARY, latest_record, read_summary
    from bms.report.live.listening import listen

    folder = latest_record(run)
    if (folder / SUMMARY).exists() or not (folder / SAMPLES).exists():  # a run that is starting has no summary yet
        read_summary(folder)
    listener, url = listen(host, port)
    with listener, suppress(KeyboardInterrupt):
        print(url, flush=True)
        from bms.report.live.server import Server
        from bms.report.live.view import View

        Server(View(run), host).serve(listener)
