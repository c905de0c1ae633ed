"""Where a sweep's cases run: in local processes, or on a Dask cluster. Each yields rows in any order."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from importlib.metadata import version
from itertools import chain, islice
from typing import Any

from bms.studies.cases import Work
from cells import InputError
from hal import BenchError

Row = dict[str, Any]
_LOST = {"status": "error", "reason": "the process that ran this case died"}
_CONNECT_S = 10
_ONE_AT_A_TIME = threading.Lock()  # a case is mostly Python, so a worker's threads would gain nothing by overlapping
_work: Work  # in a local worker


def run_locally(work: Work, numbers: Iterable[int], jobs: int) -> Generator[Row, None, None]:
    waiting = iter(numbers)
    # The first case runs alone, so that its kernels are compiled once and not in every process.
    yield from _on_a_pool(work, islice(waiting, 1), 1, alone=True)
    yield from _on_a_pool(work, waiting, jobs)


def _on_a_pool(work: Work, waiting: Iterator[int], jobs: int, alone: bool = False) -> Iterator[Row]:
    while first := list(islice(waiting, 1)):
        running: dict[Any, int] = {}
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _take_work, (work,))
        source, next_number = chain(first, waiting), None
        try:
            while True:
                for next_number in islice(source, (1 if alone else 2 * jobs) - len(running)):
                    running[pool.submit(_run_case, next_number)] = next_number
                next_number = None
                if not running:
                    break
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    row = future.result()
                    del running[future]
                    yield row
        except BrokenProcessPool:
            # Any of those under way may have killed it. Run one at a time, only the culprit fails.
            suspects = sorted({*running.values(), *filter(None, [next_number])})
            yield from (
                (work.row_of(each, _LOST) for each in suspects) if alone else _on_a_pool(work, iter(suspects), 1, True)
            )
        finally:
            pool.shutdown(wait=not running, cancel_futures=True)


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
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install bms-emulator with its cluster extra.") from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BenchError(f"no Dask scheduler answers at {address}: {error}. Start one with `dask scheduler`.") from None
    with client:
        for module, path in work.strategy_files.items():
            if path.name == f"{module}.py":  # a lone file; a package must be installed on the workers
                client.upload_file(str(path))
        # As a task and not as scattered data, so that the scheduler can make it again when a worker dies.
        shared, waiting, release = client.submit(_same, work, pure=False), iter(numbers), version("bms-emulator")
        running: dict[Any, int] = {}
        finished = as_completed(loop=client.loop)

        def top_up() -> None:
            room = 64 + 4 * sum(client.nthreads().values()) - len(running)
            for number in islice(waiting, max(room, 0)):
                running[future := client.submit(_run_remotely, shared, number, release, pure=False)] = number
                finished.add(future)

        top_up()
        for batch in finished.batches():
            for future in batch:
                try:
                    row = future.result()
                except KilledWorker:
                    row = work.row_of(running[future], _LOST)
                except Exception as error:
                    raise BenchError(
                        f"the cluster at {address} failed: {error!r:.200}. Each worker needs this release of "
                        "bms-emulator. Run the same command again to go on."
                    ) from None
                del running[future]
                yield row
            top_up()


def _same(work: Work) -> Work:
    return work


def _run_remotely(work: Work, number: int, release: str) -> Row:
    if version("bms-emulator") != release:
        raise RuntimeError(f"a worker has release {version('bms-emulator')}, not {release}")
    with _ONE_AT_A_TIME:
        return work.row(number)
