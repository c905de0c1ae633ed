"""Mutation testing: change the source in one place at a time, and list the changes that no test notices.

    python benchmarks/mutants.py hal/scpi/actuator.py --tests tests/hal/test_scpi_safeguards.py
    python benchmarks/mutants.py hal/scpi/actuator.py:40-60,75 --jobs 2 --tests tests/hal/test_scpi.py -k clamp

The tests run once here, to load everything and to learn which lines each one reaches. Each mutant then lives in a
forked process's memory, so no source file is written, and a program that a test starts runs the unchanged source.
It needs fork, so not Windows. The status is 1 if any mutant survives.
"""

import argparse
import ast
import copy
import os
import select
import signal
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("bms", "cells", "estimators", "hal", "scenarios")
PYTEST = ["-x", "-q", "--assert=plain", "--tb=line", "-p", "no:cacheprovider"]
SWAPS: dict[type, tuple[type, ...]] = {
    ast.Lt: (ast.LtE, ast.GtE), ast.LtE: (ast.Lt, ast.Gt), ast.Gt: (ast.GtE, ast.LtE), ast.GtE: (ast.Gt, ast.Lt),
    ast.Eq: (ast.NotEq,), ast.NotEq: (ast.Eq,), ast.Is: (ast.IsNot,), ast.IsNot: (ast.Is,),
    ast.In: (ast.NotIn,), ast.NotIn: (ast.In,), ast.And: (ast.Or,), ast.Or: (ast.And,),
    ast.Add: (ast.Sub,), ast.Sub: (ast.Add,), ast.Mult: (ast.Div,), ast.Div: (ast.Mult,),
    ast.BitAnd: (ast.BitOr,), ast.BitOr: (ast.BitAnd,),
}  # fmt: skip
PAIRS = [("min", "max"), ("minimum", "maximum"), ("fmin", "fmax"), ("nanmin", "nanmax"), ("any", "all")]
OPPOSITES = dict(PAIRS) | {second: first for first, second in PAIRS}
Place = tuple[tuple[str, int | None], ...]  # the fields and list indices that lead from a module to a node


@dataclass
class Mutant:
    path: Path
    place: Place
    new: ast.AST
    line: int
    change: str
    statement_lines: range | None  # None for what runs on import

    def code(self) -> CodeType:
        tree = parent = ast.parse(self.path.read_text(encoding="utf-8"))
        for field, index in self.place[:-1]:
            parent = getattr(parent, field) if index is None else getattr(parent, field)[index]
        field, index = self.place[-1]
        if index is None:
            setattr(parent, field, self.new)
        else:
            getattr(parent, field)[index] = self.new
        return compile(ast.fix_missing_locations(tree), self.path, "exec")


def _with(node: ast.AST, **fields: Any) -> ast.AST:
    changed = copy.copy(node)
    vars(changed).update(fields)
    return changed


def replacements(node: ast.AST, in_function: bool) -> Iterator[ast.AST]:
    """What may take this node's place."""
    match node:
        case ast.Compare(ops=ops):
            for index, op in enumerate(ops):
                yield from (_with(node, ops=[*ops[:index], new(), *ops[index + 1 :]]) for new in SWAPS[type(op)])
        case ast.BoolOp(op=op) | ast.BinOp(op=op) | ast.AugAssign(op=op):
            yield from (_with(node, op=new()) for new in SWAPS.get(type(op), ()))
        case ast.UnaryOp(op=ast.Not() | ast.USub() | ast.Invert(), operand=operand):
            yield operand
        case ast.Constant(value=bool(value)):
            yield ast.Constant(not value)
        case ast.Constant(value=int(value)):
            yield ast.Constant(value + 1)
        case ast.Constant(value=float(value)):
            yield from map(ast.Constant, (value * 2, value / 2) if value else (1.0,))
        case ast.Name(id=name, ctx=ast.Load()) if name in OPPOSITES:
            yield _with(node, id=OPPOSITES[name])
        case ast.Attribute(attr=name, ctx=ast.Load()) if name in OPPOSITES:
            yield _with(node, attr=OPPOSITES[name])
        case ast.Call(func=ast.Name(id="min" | "max"), args=[_, _, *_] as bounds):  # one bound is dropped
            for index in range(len(bounds)):
                rest = bounds[:index] + bounds[index + 1 :]
                yield _with(node, args=rest) if len(rest) > 1 else rest[0]
        case ast.Call(func=ast.Name(id="abs"), args=[argument]):
            yield argument
    is_call = isinstance(node, ast.Expr) and isinstance(node.value, ast.Call)
    if in_function and (is_call or isinstance(node, ast.Raise | ast.Assign | ast.AugAssign | ast.Break | ast.Continue)):
        yield ast.Pass()


def mutants_of(path: Path) -> Iterator[Mutant]:
    def visit(node: ast.AST, place: Place, lines: range | None, in_function: bool) -> Iterator[Mutant]:
        if isinstance(node, ast.JoinedStr | ast.Assert):
            return
        if isinstance(node, ast.stmt) and in_function:
            body = getattr(node, "body", None)
            lines = range(node.lineno, max(body[0].lineno if body else (node.end_lineno or 0) + 1, node.lineno + 1))
        news = list(replacements(node, in_function))
        if place and place[-1][0] in ("test", "ifs") and not isinstance(node, ast.Constant):
            news += [ast.Constant(True), ast.Constant(False)]
        for new in news:
            change = f"{' '.join(ast.unparse(node).split()):.130}  ->  {ast.unparse(new):.130}"
            yield Mutant(path, place, new, getattr(node, "lineno", 0), change, lines)
        if isinstance(node, ast.Raise):  # the rest is its message
            return
        for field, value in ast.iter_fields(node):
            inside = in_function or (isinstance(node, ast.FunctionDef) and field == "body")
            for index, child in enumerate(value) if isinstance(value, list) else [(None, value)]:
                if isinstance(child, ast.AST) and field not in ("annotation", "returns"):
                    yield from visit(child, (*place, (field, index)), lines, inside)

    return visit(ast.parse(path.read_text(encoding="utf-8")), (), None, False)


class Coverage:
    """A pytest plugin that notes how long each test takes, and which of the sources' lines it reaches."""

    def __init__(self, paths: list[Path]) -> None:
        self.seconds: dict[str, float] = {}
        self._files, self._test = set(map(str, paths)), ""  # no test stands for code that several tests share
        self._reached: dict[tuple[str, int], set[str]] = defaultdict(set)

    def trace(self, frame: Any, event: str, argument: Any) -> Callable[..., Any] | None:
        if frame.f_code.co_filename not in self._files:
            return None
        self._reached[frame.f_code.co_filename, frame.f_lineno].add(self._test)
        return self.trace

    def tests_of(self, path: Path, lines: range | None) -> list[str]:
        if lines is None or "kernels" in path.parts:  # compiled code is not traced
            return list(self.seconds)
        tests = {test for line in lines for test in self._reached[str(path), line]}
        return list(self.seconds if "" in tests else tests)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Any:
        self._test, start_s = item.nodeid, time.monotonic()
        try:
            return (yield)
        finally:
            self._test, self.seconds[item.nodeid] = "", time.monotonic() - start_s

    @pytest.hookimpl(wrapper=True)
    def pytest_fixture_setup(self, fixturedef: Any) -> Any:
        test, self._test = self._test, self._test * (fixturedef.scope == "function")
        try:
            return (yield)
        finally:
            self._test = test


class Selection:
    """A pytest plugin that runs the given tests in order, and writes each one's index to a pipe as it starts."""

    def __init__(self, tests: list[str], pipe: int) -> None:
        self._order, self._pipe = {test: index for index, test in enumerate(tests)}, pipe

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        items[:] = sorted((item for item in items if item.nodeid in self._order), key=lambda i: self._order[i.nodeid])

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        os.write(self._pipe, b"%d " % self._order[nodeid])


def _loaded() -> dict[str, tuple[ModuleType, Path]]:
    """The modules that came from files. Python keeps them in the order in which their imports finished."""
    files = ((name, module, vars(module).get("__file__")) for name, module in list(sys.modules.items()) if module)
    return {name: (module, Path(file)) for name, module, file in files if isinstance(file, str)}


@cache
def dependents(path: Path) -> list[tuple[ModuleType, CodeType]]:
    """The source's module, then every module that may hold one of its names, each after those that it imports."""
    found: dict[str, tuple[ModuleType, CodeType]] = {}
    for name, (module, file) in _loaded().items():
        if name.partition(".")[0] in PACKAGES and (found or file == path):
            tree = ast.parse(file.read_text(encoding="utf-8"))
            imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
            if file == path or found.keys() & {
                imported
                for node in imports
                for imported in (node.module, *(f"{node.module}.{a.name}" for a in node.names))
            }:
                found[name] = module, compile(tree, file, "exec")
    return list(found.values())


def install(path: Path, code: CodeType | None, compiled: bool) -> None:
    """Run the changed module again in place, and then its dependents, so that `from x import Name` follows."""
    from cells.support import jit

    # The disk cache would give the unchanged kernel, or keep the changed one.
    jit.kernel = numba.njit(error_model="numpy") if compiled else lambda function: function
    if not compiled:
        jit.subroutine = jit.large_subroutine = jit.kernel
    for index, (module, unchanged) in enumerate(dependents(path)):
        exec(code if code and not index else unchanged, vars(module))


class Trial:
    """One mutant's tests, in a forked process that has a session of its own."""

    def __init__(self, mutant: Mutant | None, tests: list[str], work: Callable[[Selection], int]) -> None:
        self.mutant, self._tests, self.test, self.since_s = mutant, tests, "", time.monotonic()
        self._pipe, writer = os.pipe()
        sys.stdout.flush()
        self._pid = os.fork()
        if not self._pid:
            try:
                os.setsid()
                for stream in (0, 1, 2):
                    os.dup2(os.open(os.devnull, os.O_RDWR), stream)
                os._exit(work(Selection(tests, writer)))
            finally:
                os._exit(1)
        os.close(writer)

    def fileno(self) -> int:
        return self._pipe

    def outcome(self, limit_s: Callable[[str], float]) -> str | None:
        """None while it runs."""
        if select.select([self], [], [], 0.01)[0] and (started := os.read(self._pipe, 65536).split()):
            self.test, self.since_s = self._tests[int(started[-1])], time.monotonic()
        if ended := os.waitid(os.P_PID, self._pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            return "killed" if ended.si_status else "survived"
        return "timed out" if time.monotonic() > self.since_s + limit_s(self.test) else None

    def close(self) -> None:
        with suppress(OSError):
            os.killpg(self._pid, signal.SIGKILL)
        os.waitpid(self._pid, 0)
        os.close(self._pipe)


class Tester:
    def __init__(self, paths: list[Path], pytest_arguments: list[str], jobs: int, scratch: str) -> None:
        self._arguments, self._jobs, self._scratch = [*PYTEST, *pytest_arguments], jobs, scratch
        self._coverage, self._compiled, self._slack_s = Coverage(paths), False, 0.0
        self._kills: dict[str, int] = {}  # the line of the last mutant that each test killed
        self.counts = Counter[str]()

    def warm_up(self) -> None:
        threading.settrace(self._coverage.trace)
        sys.settrace(self._coverage.trace)
        status = pytest.main(self._arguments, [self._coverage])
        sys.settrace(None)
        threading.settrace(None)
        if status:
            sys.exit("The tests must pass before any mutant is tried.")
        for name, (_, file) in _loaded().items():
            if file.is_relative_to(ROOT / "tests"):
                del sys.modules[name]

    def try_all(self, path: Path, mutants: list[Mutant]) -> None:
        if not dependents(path):
            sys.exit(f"These tests do not import {path}. Check --tests and PYTHONPATH.")
        self._check_unchanged(path, mutants)
        running: list[Trial] = []
        try:
            while mutants or running:
                if mutants and len(running) < self._jobs:
                    mutant = mutants.pop(0)
                    if tests := self._coverage.tests_of(path, mutant.statement_lines):
                        running.append(self._start(path, mutant, tests))
                    else:
                        self._count(mutant, "not reached")
                for trial in running[:]:
                    if (outcome := trial.outcome(self._limit_s)) and trial.mutant:
                        running.remove(trial)
                        trial.close()
                        self._count(trial.mutant, outcome)
                        if outcome == "killed":
                            self._kills[trial.test] = trial.mutant.line
        finally:
            for trial in running:
                trial.close()

    def _check_unchanged(self, path: Path, mutants: list[Mutant]) -> None:
        """The unchanged source must pass when it is installed as a mutant is, or every kill would be false.

        Kernels run as plain Python where they can. One that calls a cell model's subroutines has to be compiled.
        """
        tests = {test for mutant in mutants for test in self._coverage.tests_of(path, mutant.statement_lines)}
        has_kernels = any(".kernels." in module.__name__ for module, _ in dependents(path))
        for compiled in (False, True)[: 1 + has_kernels] if tests else ():
            self._compiled, self._slack_s = compiled, 60.0 if compiled else 5.0
            trial = self._start(path, None, list(tests))
            while not (outcome := trial.outcome(self._limit_s)):
                pass
            trial.close()
            if outcome == "survived":
                return
        if tests:
            sys.exit(f"With {path} unchanged, {trial.test or 'collection'} does not pass in a fork. Leave it out.")

    def _start(self, path: Path, mutant: Mutant | None, tests: list[str]) -> Trial:
        def rank(test: str) -> tuple[bool, float]:
            killed_nearby = mutant is not None and abs(self._kills.get(test, -99) - mutant.line) <= 3
            return not killed_nearby, self._coverage.seconds[test] / (4 if test in self._kills else 1)

        def work(selection: Selection) -> int:
            install(path, mutant and mutant.code(), self._compiled)
            return pytest.main([*self._arguments, f"--basetemp={self._scratch}/{os.getpid()}"], [selection])

        return Trial(mutant, sorted(tests, key=rank), work)

    def _limit_s(self, test: str) -> float:
        return self._slack_s + 4 * self._coverage.seconds.get(test, 5.0)

    def _count(self, mutant: Mutant, outcome: str) -> None:
        self.counts[outcome] += 1
        if outcome != "killed":
            print(f"{os.path.relpath(mutant.path)}:{mutant.line}: {outcome}: {mutant.change}", flush=True)


def chosen(source: str) -> tuple[Path, list[Mutant]]:
    """The mutants of FILE, or of FILE:LINES such as monitor.py:12,30-40."""
    name, _, lines = source.partition(":")
    spans = [[int(end) for end in span.split("-")] for span in lines.split(",") if span]
    path = Path(name).resolve()
    return path, [each for each in mutants_of(path) if not spans or any(s[0] <= each.line <= s[-1] for s in spans)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sources", nargs="+", metavar="FILE[:LINES]")
    parser.add_argument("--jobs", type=int, default=1, help="how many mutants to try at once")
    parser.add_argument("--tests", nargs=argparse.REMAINDER, required=True, help="the rest goes to pytest")
    given = parser.parse_args()
    sys.dont_write_bytecode = True
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"  # looking for plugins would take longer than most trials
    sys.path.insert(0, str(ROOT))
    try:
        sources = {path: mutants for path, mutants in map(chosen, given.sources) if mutants}
    except (OSError, ValueError, SyntaxError) as error:
        parser.error(f"give each source as FILE.py or FILE.py:12,30-40 ({error}).")
    with tempfile.TemporaryDirectory() as scratch:
        tester = Tester(list(sources), given.tests, max(given.jobs, 1), scratch)
        tester.warm_up()
        for path, mutants in sources.items():
            tester.try_all(path, mutants)
    counts = tester.counts
    survivors = counts["survived"] + counts["not reached"]
    print(
        f"{counts.total()} mutants: {counts.total() - survivors} killed ({counts['timed out']} by a timeout), "
        f"{survivors} survived ({counts['not reached']} on lines that no test reaches)"
    )
    return int(survivors > 0)


if __name__ == "__main__":
    sys.exit(main())
