"""Where a script runs: on a thread of its own if real current depends on the loop, and otherwise in the loop."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

Answer = TypeVar("Answer")


class ScriptThread:
    """Unlike an executor's, its thread cannot keep the process alive when a script never returns."""

    def __init__(self, threaded: bool) -> None:
        self._threaded, self._started = threaded, False
        self._jobs = SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]()

    def submit(self, job: Callable[[], Answer]) -> Future[Answer]:
        answer = Future[Answer]()
        if not self._threaded:
            answer.set_result(job())
            return answer
        if not self._started:
            self._started = True
            threading.Thread(target=self._work, name="script", daemon=True).start()
        self._jobs.put((job, answer))
        return answer

    def close(self) -> None:
        self._jobs.put(None)

    def _work(self) -> None:
        for job, answer in iter(self._jobs.get, None):
            try:
                answer.set_result(job())
            except BaseException as error:  # pytest's own failures are no Exception
                answer.set_exception(error)
