"""Where a sweep's cases run: in local processes, or on a Dask cluster. Each yields rows in any order."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, closing, suppress
from importlib.metadata import version
from itertools import islice
from typing import Any

from bms.studies.cases import Work
from cells import InputError
from hal import BenchError

Row = dict[str, Any]
_LOST = {"status": "error", "reason": "the process that ran this case died"}
_WORKERS_S = 20.0
_GO_ON = "Then run the same command again to go on."
_CONNECT_S = 10
_ONE_AT_A_TIME = threading.Lock()  # a case is mostly Python, so a worker's threads would gain nothing by overlapping
_work: Work  # in a local worker


def run_locally(work: Work, numbers: Iterable[int], jobs: int) -> Generator[Row, None, None]:
    waiting = iter(numbers)
    with ExitStack() as stack:
        idle = [stack.enter_context(closing(_Worker(work))) for _ in range(jobs)]
        running: dict[Future[Row], tuple[_Worker, int]] = {}
        most = 1  # the first case runs alone, so that its kernels are compiled once and not in every process
        while True:
            for number in islice(waiting, most - len(running)):
                worker = idle.pop()
                running[worker.start(number)] = worker, number
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                worker, number = running.pop(future)
                idle.append(worker)
                try:
                    row = future.result()
                except BrokenProcessPool:
                    worker.close()
                    row = work.row_of(number, _LOST)
                yield row
            most = jobs


class _Worker:
    """A pool of one process, so that its death names its case. In a shared pool, a death can also hang the rest."""

    def __init__(self, work: Work) -> None:
        self._work = work
        self._pool: ProcessPoolExecutor | None = None
        self._last: Future[Row] | None = None

    def start(self, number: int) -> Future[Row]:
        if self._pool:
            with suppress(BrokenProcessPool):  # it may have been killed between cases
                self._last = self._pool.submit(_run_case, number)
                return self._last
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _take_work, (self._work,))
        self._last = self._pool.submit(_run_case, number)
        return self._last

    def close(self) -> None:
        if self._pool and self._last:
            self._pool.shutdown(wait=self._last.done())
        self._pool = None


def _take_work(work: Work) -> None:
    global _work
    _work = work
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to act on
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)


def _run_case(number: int) -> Row:
    return _work.row(number)


def stop_local_workers() -> None:
    """After an interrupt, so that the exit need not wait for the cases under way."""
    for child in multiprocessing.active_children():
        child.kill()


def run_on_dask(work: Work, numbers: Iterable[int], address: str) -> Generator[Row, None, None]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install bms-emulator with its cluster extra.") from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BenchError(f"no Dask scheduler answers at {address}: {error}. Start one with `dask scheduler`.") from None
    with client:
        try:
            yield from _rows_from(client, work, iter(numbers), address)
        except BenchError:
            raise
        except Exception as error:  # Dask passes on whatever a worker or a lost connection raises
            _count_threads(client, address)
            raise BenchError(
                f"the cluster at {address} failed: {error!r:.200}. Each worker needs this release of bms-emulator. "
                f"{_GO_ON}"
            ) from None


def _rows_from(client: Any, work: Work, waiting: Iterator[int], address: str) -> Iterator[Row]:
    from distributed import KilledWorker, wait

    _await_workers(client, address)
    for module, path in work.strategy_files.items():
        if path.name == f"{module}.py":  # a lone file; a package must be installed on the workers
            client.upload_file(str(path))
    # As a task and not as scattered data, so that the scheduler can make it again when a worker dies.
    shared, release = client.submit(_same, work, pure=False), version("bms-emulator")
    running: dict[Any, int] = {}
    while True:
        room = 64 + 4 * _await_workers(client, address) - len(running)
        for number in islice(waiting, max(room, 0)):
            running[client.submit(_run_remotely, shared, number, release, pure=False)] = number
        if not running:
            return
        with suppress(TimeoutError), client.as_current():
            wait(list(running), timeout=1, return_when="FIRST_COMPLETED")
        for future in [each for each in running if each.done()]:
            try:
                row = future.result()
            except KilledWorker:
                row = work.row_of(running[future], _LOST)
            del running[future]
            yield row


def _await_workers(client: Any, address: str) -> int:
    """Returns how many threads they have. One that has died may be about to start again."""
    give_up_s = time.monotonic() + _WORKERS_S
    while not (threads := _count_threads(client, address)):
        if time.monotonic() > give_up_s:
            raise BenchError(
                f"the Dask scheduler at {address} has had no workers for {_WORKERS_S:g} s. Start some with "
                f"`dask worker {address}`. {_GO_ON}"
            )
        time.sleep(0.2)
    return threads


def _count_threads(client: Any, address: str) -> int:
    with suppress(Exception):  # a closed connection fails in many ways
        if client.status == "running":
            return int(sum(client.sync(client.scheduler.ncores, callback_timeout=_CONNECT_S).values()))
    raise BenchError(f"the Dask scheduler at {address} has stopped, or no longer answers. Start it again. {_GO_ON}")


def _same(work: Work) -> Work:
    return work


def _run_remotely(work: Work, number: int, release: str) -> Row:
    if version("bms-emulator") != release:
        raise RuntimeError(f"a worker has release {version('bms-emulator')}, not {release}")
    with _ONE_AT_A_TIME:
        return work.row(number)
