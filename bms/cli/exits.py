"""The exit statuses."""

from bms.cli.terminal import say
from bms.record.folder import RecordError
from bms.record.result import Outcome
from cells import InputError
from estimators.c.compiler import CompileError
from hal import BenchError

BAD_INPUT, BENCH_FAILED = 2, 3
OF_OUTCOME = {
    Outcome.DONE: 0,
    Outcome.FAILED: 1,
    Outcome.TRIPPED: 1,
    Outcome.BENCH_FAILED: BENCH_FAILED,
    Outcome.RECORD_FAILED: BENCH_FAILED,
    Outcome.INTERRUPTED: 130,
}


def explain(error: Exception) -> int:
    """Say what went wrong and return the exit status. Anything unforeseen is a bug, and keeps its traceback."""
    if isinstance(error, InputError | BenchError | RecordError):
        first, *more = str(error).split("\n") if _is_from_compiler(error) else [str(error)]
        say(f"Error: {first}", "red")
        for line in more:
            say(line.expandtabs())
        return BAD_INPUT if isinstance(error, InputError) else BENCH_FAILED
    if isinstance(error, OSError) and error.filename:
        say(f"Error: cannot use {error.filename}: {error.strerror}.", "red")
        return BAD_INPUT
    raise error


def _is_from_compiler(error: BaseException | None) -> bool:
    """Only such an error has lines. In any other, a line break came from a user's text."""
    while error and not isinstance(error, CompileError):
        error = error.__context__  # `located` makes a new one
    return error is not None
