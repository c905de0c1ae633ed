"""The live view as a process of its own beside a run, which it does not outlive."""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bms.child import start_module
from bms.record.folder import latest_record, summary_stamp
from bms.report.live.listening import LOOPBACK, listen
from cells.support.errors import InputError

_PATIENCE_S = 5.0


@contextmanager
def live_view(folder: Path) -> Iterator[str]:
    """Gives the URL. On leaving, a page that is open gets a moment to fetch how the run ended."""
    with start_module(
        __name__,
        folder,
        stdout=subprocess.PIPE,
        text=True,
        # Ctrl-C is for the run alone.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    ) as process:
        assert process.stdin
        assert process.stdout
        try:
            if not (url := process.stdout.readline().strip()):
                raise InputError("the live view could not be started. Leave out --live.")
            yield url
        finally:
            try:
                process.stdin.close()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_PATIENCE_S)
            finally:
                process.kill()


def _serve_until_parent_ends(folder: Path) -> None:
    listener, url = listen()
    earlier = summary_stamp(latest_record(folder))  # the run begins only once it has the address
    print(url, flush=True)
    from bms.report.live.server import Server
    from bms.report.live.view import View

    waiting = threading.Thread(target=os.read, args=(0, 1), daemon=True)  # the pipe closes however the parent ends
    waiting.start()
    Server(View(folder, earlier), LOOPBACK, waiting.is_alive).serve(listener)


if __name__ == "__main__":
    _serve_until_parent_ends(Path(sys.argv[1]))
