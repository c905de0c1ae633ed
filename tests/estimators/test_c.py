"""A user's C as an estimator: building it, calling it, and surviving it."""

import copy
import gc
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from c_code import CRASH, HANG, counter, processes_of
from emulators import wait_for
from support import ROOT, drive, linear_cell

import estimators
from cells import InputError
from estimators.c import build, compiler
from estimators.c.bundle import Bundle
from estimators.c.estimator import CEstimator
from estimators.testing import Contract

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="names Linux's signals and files")]
CELL = linear_cell()


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


def create(path, n_cells=1, guess=0.5, **tuning):
    return estimators.create(path, CELL, n_cells, guess, **tuning)


def first_soc(path):
    return create(path).step(0, 0, 3.5).soc[0]


def library_of(source, name):
    subprocess.run([*compiler.find_compiler().command, "-shared", "-fPIC", source, "-o", name], check=True)
    return name


def without_compilers(monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(compiler, "find_spec", lambda name: None)


@pytest.mark.parametrize("kind", ["source", "library", "library with no compiler", "trusted"])
def test_it_counts_as_the_python_counter_does(kind, monkeypatch):
    source = counter("mine.c")

    class Ours(CEstimator):
        trusted = True

        def _program(self):
            return build.Program("ours", {"a.c": '#include "b.h"', "b.h": source.read_text()})

    strategy = library_of(source, "libmine.so.1") if "library" in kind else {"source": source, "trusted": Ours}[kind]
    if "no compiler" in kind:
        without_compilers(monkeypatch)
    time_s, current_a = drive()
    current_a[50:60] = np.nan
    readings = time_s, np.column_stack([current_a, -current_a]), np.full((len(time_s), 2), 3.5)
    found, expected = (create(each, 2, [0.6, 0.4]).run(*readings) for each in (strategy, "coulomb"))
    assert np.ptp(expected.soc[:, 0]) > 0.02
    assert found.soc == pytest.approx(expected.soc, abs=1e-5)
    assert np.isnan(found.soc_std).all()


def test_what_the_c_is_given():
    checks = "assert(!((size_t)state % 64) && !s->steps && !s->current_a && isnan(initial_soc))"
    mine = create(counter("mine.c", "*soc = current_a; *std = temperature_c + isnan(voltage_v)", checks), guess=None)
    found = mine.run([0, 1, 2, 3], [1, 2, np.nan, 1e9], [np.nan, 3.5, 99, 3.5], [np.nan, np.nan, 30, np.nan])
    assert found.soc[:, 0] == pytest.approx([np.nan, 2, 2, 2], nan_ok=True)
    assert found.soc_std[:, 0] == pytest.approx([np.nan, 25, 31, 30], nan_ok=True)
    assert mine.run([], [], []).soc.shape == (0, 1)


def test_its_own_function_wins_over_the_c_librarys_of_that_name():
    assert (
        first_soc(counter("mine.c", "*soc = getpid()", top="__attribute__((weak)) int getpid(void) { return 1; }")) == 1
    )


@pytest.mark.parametrize(
    ("code", "said"),
    [
        (CRASH, "crashed with SIGSEGV"),
        ("assert(!state)", "crashed with SIGABRT"),
        ("exit(0)", "called exit(0)"),
        ("deep(1)", "crashed with SIGSEGV"),
        (HANG, "did not return within 0.5 s"),
        ("((char *)state)[sizeof(State)] = 0", "wrote outside the 12 bytes"),
        ("((char *)state)[-1] = 0", "wrote outside the 12 bytes"),
    ],
)
def test_a_failure_names_the_step_and_leaves_no_process(code, said):
    deep = "int deep(int n) { volatile char room[999]; room[0] = n; return n ? deep(room[0] | 1) + room[0] : 0; }"
    before = processes_of(os.getpid())
    mine = create(counter("mine.c", f"if (current_a > 5) {code}", top=deep), 2, timeout_s=0.5 if code == HANG else 9)
    mine.step(0, 1, [3.5, 3.5])
    saved, current_a = mine.state(), np.ones((9, 2))
    current_a[6, 1] = 7
    for _ in range(2):
        with pytest.raises(InputError, match=rf"mine.c: soc_step {re.escape(said)}") as raised:
            mine.run(100 + 2 * np.arange(9), current_a, np.full((9, 2), 3.5), 20)
        assert "step 7 (112 s) of cell 2, given dt_s=2, current_a=7, voltage_v=3.5, temperature_c=20" in str(
            raised.value
        )
    assert (mine.state(), set(processes_of(os.getpid())) - set(before)) == (saved, set())


def test_a_long_log_of_slow_steps_is_no_hang():
    mine = create(counter("mine.c", "usleep(20000)", top="#include <unistd.h>"), timeout_s=0.5)
    assert mine.run(np.arange(40), 0, np.full(40, 3.5)).soc[-1] == 0.5


@pytest.mark.parametrize(
    ("parts", "said"),
    [
        ({"init": CRASH}, r"soc_init crashed with SIGSEGV .*initial_soc=0.5"),
        ({"size": "abort()"}, "soc_state_size crashed with SIGABRT"),
        ({"size": "return 4", "init": "s->steps = 0"}, "soc_init wrote outside the 4 bytes"),
        ({"size": "return -1"}, "Check what soc_state_size returns"),
        ({"top": "__attribute__((constructor)) void early(void) { exit(3); }"}, r"loading it called exit\(3\)"),
        ({"top": "void elsewhere(void);", "step": "elsewhere()"}, "does not define .*elsewhere"),
        ({"top": "#define soc_init start\n#define soc_step advance"}, "does not define soc_init or soc_step"),
        ({"top": "#define float double"}, "conflicting types"),
    ],
)
def test_code_that_cannot_start_is_told_why(parts, said):
    with pytest.raises(InputError, match=said):
        create(counter("mine.c", **parts))


def test_what_is_not_an_estimator_is_told_why():
    Path("text.so").write_text("text")
    for path, said in [("none.c", "cannot read none.c"), ("text.so", "cannot be loaded"), ("a.cpp", "Name a .c file")]:
        with pytest.raises(InputError, match=said):
            create(path)


def test_the_compilers_in_order(monkeypatch):
    counter("mine.c")
    monkeypatch.setenv("CC", "no-such-cc -O1")
    with pytest.raises(InputError, match="CC names"):
        create("mine.c")
    without_compilers(monkeypatch)
    with pytest.raises(InputError, match=r"gcc or clang.*bms-emulator\[c\]"):
        create("mine.c")


def test_the_extras_compiler_builds_it(monkeypatch):
    pytest.importorskip("ziglang")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("ZIG_GLOBAL_CACHE_DIR", str(Path.home() / ".cache" / "zig"))  # filling a new one is slow
    assert "ziglang" in compiler.find_compiler().command
    assert first_soc(counter("mine.c", "*soc = expf(voltage_v - 3.5f)")) == 1


def test_a_build_is_kept_until_what_it_is_made_of_changes(monkeypatch, tmp_path):
    real = " ".join(compiler.find_compiler().command)
    Path("cc").write_text(f'#!/bin/sh\necho >> {tmp_path}/calls\nexec {real} "$@"\n')
    Path("cc").chmod(0o700)
    monkeypatch.setenv("CC", "./cc -DC=0 -Ifar")
    source = counter("src/mine.c", "*soc = A + B + C", top='#include "../inc/a.h"\n#include <far.h>')
    files = {"inc/a.h": '#define NEXT "b.h"\n#include NEXT', "inc/b.h": "#define A 1", "far/far.h": "#define B 0"}
    for name, text in files.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    assert first_soc(source) == 1
    calls = Path("calls").read_text()
    assert (first_soc(shutil.copy(source, "src/copy.c")), Path("calls").read_text()) == (1, calls)
    Path("inc/b.h").write_text("#define A 2")
    assert first_soc(source) == 2
    Path("far/far.h").write_text("#define B 1")
    assert first_soc(source) == 3
    monkeypatch.setenv("CC", "./cc -DC=1 -Ifar")
    assert first_soc(source) == 4
    build.build(build.Program("mine", path=source)).write_bytes(b"damaged")
    assert first_soc(source) == 4


@pytest.mark.parametrize(
    "flags", ["-include own.h", "-includeown.h", "-imacros own.h", "--include=own.h", "-I. -DNAMED='<own.h>'", "more.c"]
)
def test_a_change_to_a_file_that_cc_names_makes_a_new_build(flags, monkeypatch):
    monkeypatch.setenv("CC", f"{' '.join(compiler.find_compiler().command)} {flags}")
    top = "#ifdef NAMED\n#include NAMED\n#endif\nfloat more(void);"
    source = counter("src/mine.c", "*soc = more()" if flags == "more.c" else "*soc = A", top=top)
    Path("more.c").write_text('#include "own.h"\nfloat more(void) { return A; }')
    for value in (1, 2):
        Path("own.h").write_text(f"#define A {value}")
        assert first_soc(source) == value


@pytest.mark.parametrize("cache", ["usual", "cannot be made", "open to others"])
def test_builds_at_once_end_in_a_private_folder(cache, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(home := tmp_path / "home"))
    if cache == "cannot be made":
        home.touch()
    elif cache == "open to others":
        (home / "bms-emulator" / "c").mkdir(parents=True)
        (home / "bms-emulator" / "c").chmod(0o777)
    program = build.Program("mine", path=counter("mine.c"))
    with ThreadPoolExecutor(3) as pool:
        built = list(pool.map(build.build, [program] * 3))
    assert {(each.is_relative_to(home), each.parents[1].stat().st_mode & 0o77) for each in built} == {
        (cache == "usual", 0)
    }
    assert [first_soc(each) for each in built] == [0.5] * 3


def test_a_bundle_builds_where_its_files_are_not():
    source = counter("fw/src/mine.c", "*soc = A", top='#include "../a.h"')
    Path("fw/a.h").write_text("#define A 1")
    bundle = Bundle.read(source.absolute())
    assert bundle.here() == source.absolute()
    shutil.rmtree("fw")
    assert first_soc(bundle.here()) == 1


def test_state_goes_only_to_the_same_code():
    first = create(counter("mine.c"), 2, [0.9, 0.4])
    first.step(0, 2, [3.5, 3.5])
    saved, second = json.loads(json.dumps(first.state())), create(shutil.copy("mine.c", "moved.c"), 2, None)
    second.restore(saved)
    for each in (second, copy.deepcopy(first)):
        assert each.step(360, 0, [3.5, 3.5]).soc == pytest.approx([0.8, 0.3])
    with pytest.raises(InputError, match="of other code"):
        create(counter("other.c", "*std = 0"), 2).restore(saved)
    saved["values"]["states"] = "AAAA"
    with pytest.raises(InputError, match=r"has 3 bytes, and moved.c needs 24"):
        second.restore(saved)


@pytest.mark.parametrize("target", ["&s->soc", '"constant"', "malloc(4)"])
def test_a_state_with_a_pointer_runs_but_is_not_saved(target):
    mine = create(counter("mine.c", f"s->pointer = {target}", fields="const void *pointer;"))
    assert mine.step(0, 0, 3.5).soc == 0.5
    with pytest.raises(InputError, match="holds a pointer at byte 16"):
        mine.state()


def test_globals_are_not_shared_between_estimators_and_are_refused_for_several_cells():
    source = counter("mine.c", "*soc = shared", "shared = initial_soc", top="static float shared;")
    first, second = create(source, guess=0.75), create(source, guess=0.25)
    assert [each.step(0, 0, 3.5).soc for each in (first, second)] == [0.75, 0.25]
    with pytest.raises(InputError, match=r"cannot follow 2 cells.*static variables"):
        create(source, 2)


def test_the_kit_fails_a_static_variable_and_names_a_crash():
    text = (ROOT / "examples" / "estimators" / "leaky.c").read_text()
    # Too slight for the refusal above, and the kit's first cell has the same readings as its last.
    static = "static float last_a; s->soc += 1e-6f * last_a; last_a = current_a;"
    for added, test, said in [
        (static, "test_cells_do_not_affect_each_other", "neighbours. Move its global and static"),
        (static, "test_its_state_saves_and_restores", "after a restore"),
        (f"if (dt_s > 1e6f) {CRASH};", "test_it_survives_long_gaps", r"SIGSEGV .* at step 10 \(2592010 s\)"),
    ]:
        Path("mine.c").write_text(text.replace("(void)temperature_c;", added))
        with pytest.raises(pytest.fail.Exception, match=said):
            getattr(type("Broken", (Contract,), {"strategy": "mine.c"})(), test)()


def test_its_process_ends_with_the_estimator():
    before = set(processes_of(os.getpid()))
    mine = create(counter("mine.c"))
    (child,) = set(processes_of(os.getpid())) - before
    del mine
    gc.collect()
    assert child not in processes_of(os.getpid())


def test_hanging_code_ends_when_we_are_killed():
    counter("mine.c", f'puts("hanging"); {HANG}')
    program = "import cells, estimators; estimators.create('mine.c', cells.load(), timeout_s=99).step(0, 0, 3.5)"
    with subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.PIPE) as parent:
        assert b"hanging\n" in iter(parent.stderr.readline, b"")
        assert processes_of(parent.pid)
        parent.send_signal(signal.SIGKILL)
    wait_for(lambda: not processes_of(parent.pid))
