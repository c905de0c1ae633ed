"""What `bms export` writes: that it builds cleanly, fits a Cortex-M4F, and can check itself."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from c_tools import STRICT, ZIG, require
from support import linear_cell
from test_embedded import EVERY_TERM

import cells
import estimators
from cells.template import CHEMISTRIES
from estimators.c.build import Program, build
from estimators.c.routine import Routine
from estimators.embedded.source import source_of

pytestmark = pytest.mark.slow

NAMES = ["soc.h", "soc.c", "soc_check.c", "soc_vectors.h"]
HOSTILE_TEXT = 'a */ #error x /* ??/\n"\\\n\0é電\r// %s @GENERATED@ \\'
# Ordinary readings, with spells in which any argument may be anything.
FUZZ = r"""
#include <math.h>
#include <stdlib.h>
#include "soc.h"
static unsigned long seed = 1;
static unsigned draw(unsigned n) { seed = (seed * 1103515245 + 12345) & 0x7fffffff; return (seed >> 8) % n; }
static float reading(float low, float high, unsigned odds) {
    const float odd[] = {NAN, INFINITY, -INFINITY, 0, -1, 1e-40f, 1e-9f, 3e38f, -3e38f, 1e9f, 601, 199, -99, 5, 1.3f};
    return draw(odds) ? low + (high - low) * draw(1000) / 1000 : odd[draw(sizeof odd / sizeof *odd)];
}
int main(void) {
    soc_state *s = malloc(soc_state_size());
    for (int run = 0; run < 200; run++) {
        const unsigned odds = 1 + draw(4) * draw(30);
        soc_init(s, reading(0, 1, 2));
        for (int k = 0; k < 1000; k++) {
            float soc = -1, std = -1, spread;
            const float most_a = run % 2 ? 3 : 200;
            soc_step(s, reading(0, 30, odds), reading(-most_a, most_a, odds), reading(3, 4.2f, odds),
                     reading(-20, 50, odds), &soc, &std);
            if (!(soc >= 0 && soc <= 1 && std > 0 && std <= 0.5f)) return 2;
            if (!isfinite(soc_capacity_ah(s, &spread) + soc_current_offset_a(s, NULL)) || !isfinite(spread)) return 3;
        }
        soc_step(s, 1, 0, 3.5f, 25, NULL, NULL);
    }
    free(s);
    return 0;
}
"""


def run_c(folder, sources, *flags):
    require("gcc")
    subprocess.run(["gcc", *flags, *sources, "-o", "program", "-lm"], cwd=folder, check=True)
    return subprocess.run([folder / "program"], capture_output=True)


def check(folder, *flags):
    return run_c(folder, ["soc.c", "soc_check.c"], *flags)


def change(path, old, new):
    text, count = re.subn(old, new, path.read_text(), count=1)
    assert count
    path.write_text(text)


@pytest.fixture
def exported(tmp_path, nca):
    require("a compiler")
    estimators.export_c(nca, tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("name", "level"),
    [("nca-18650", "-O2"), ("nca-18650", "-Os"), ("lfp-26650", "-O2"), *((f"{c}:280Ah", "-O2") for c in CHEMISTRIES)],
)
def test_on_a_cortex_m4f_it_gives_the_hosts_answers_within_its_budget(tmp_path, name, level):
    require("ziglang", "unicorn")
    from cortex_m4 import CortexM4, costly_rows

    cell = cells.load(name)
    estimators.export_c(cell, tmp_path)
    processor, rows = CortexM4(tmp_path, level), costly_rows(cell, 300)
    answers, instructions = processor.run(0.5, rows)
    host = Routine("host", build(Program("host", source_of(cell).files)), np.array([0.5]), None)
    assert np.array_equal(answers, host.run(rows[:, None])[:, 0])
    assert 2000 < instructions.max() <= 3000
    assert len(processor.image) <= 8000
    assert processor.call("soc_state_size") == source_of(cell).state_bytes <= 160


def test_the_check_runs_on_a_cortex_m4f_with_no_library_and_can_fail(exported):
    require("ziglang", "unicorn")
    from cortex_m4 import CortexM4

    assert CortexM4(exported, "-Os", with_check=True).call("soc_check") == 0
    change(exported / "soc.c", r"#define CAPACITY_AH \S+", "#define CAPACITY_AH 3.01f")
    assert CortexM4(exported, "-Os", with_check=True).call("soc_check") > 0


@pytest.mark.parametrize("circuit", [{"rc": []}, EVERY_TERM], ids=["no pair", "every term"])
@pytest.mark.filterwarnings("ignore:The cell has 4 RC pairs")
def test_any_circuit_builds_without_a_warning_and_passes_its_check(tmp_path, circuit):
    require("gcc", "ziglang")
    estimators.export_c(linear_cell(circuit), tmp_path)
    assert check(tmp_path, *STRICT, "-O2", "-Wshadow", "-Wconversion").stdout == b"Passed all 240 vectors\n"
    subprocess.run([*ZIG, "cc", *STRICT, "-c", "soc.c"], cwd=tmp_path, check=True)


def test_the_check_allows_for_fused_arithmetic(exported):
    assert check(exported, "-O2", "-march=native", "-ffp-contract=fast").returncode == 0


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("soc.c", r"#define OFFSET_STD_RATE +\S+", "#define OFFSET_STD_RATE 0.02f"),
        ("soc.c", r"\*soc = estimate", "*soc = NAN"),
        ("soc.c", r"ABS\(current_a\) <= MOST_A", "1"),
        ("soc_vectors.h", r"[\d.]+f\},\n\};", "0.49f},\n};"),
    ],
)
def test_the_check_fails_on_a_changed_file(exported, name, old, new):
    change(exported / name, old, new)
    done = check(exported)
    assert (done.returncode, done.stdout[:16]) == (1, b"FAILED at vector")


def test_fast_math_is_refused(exported):
    require("gcc")
    done = subprocess.run(["gcc", "-Ofast", "-c", "soc.c"], cwd=exported, capture_output=True, text=True)
    assert (done.returncode, "without -ffast-math" in done.stderr) == (1, True)


@pytest.mark.skipif(sys.platform != "linux", reason="needs gcc's sanitizers")
@pytest.mark.parametrize("cell", [cells.load("nca-18650"), linear_cell(EVERY_TERM)], ids=["nca", "every term"])
def test_hostile_readings_give_sane_answers_under_the_sanitizers(tmp_path, cell):
    for name, text in {**source_of(cell).files, "fuzz.c": FUZZ}.items():
        (tmp_path / name).write_text(text)
    flags = "-fsanitize=address,undefined,float-cast-overflow,float-divide-by-zero", "-fno-sanitize-recover=all"
    done = run_c(tmp_path, ["soc.c", "fuzz.c"], "-std=c99", "-O1", *flags)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_name_and_a_credit_stay_text(tmp_path):
    require("gcc")
    estimators.export_c(linear_cell(name=HOSTILE_TEXT, credit=HOSTILE_TEXT * 5), tmp_path)
    (tmp_path / "name.c").write_text(
        '#include <stdio.h>\n#include "soc.h"\nstatic const char text[] = SOC_CELL_NAME SOC_CELL_CREDIT;\n'
        "int main(void) { return !fwrite(text, sizeof text - 1, 1, stdout); }\n"
    )
    assert run_c(tmp_path, ["soc.c", "name.c"], *STRICT).stdout == HOSTILE_TEXT.encode() * 6


def test_the_command_replaces_its_own_files_and_no_others(cli):
    require("a compiler")
    export = "export", "--cell", "lfp:280Ah", "--out", "a/b"
    assert cli("export", "--cell", "nca-18650", "--out", "a/b", "--json").json["state_bytes"] == 160
    assert cli(*export).status == 0
    header, check_file = Path("a/b/soc.h"), Path("a/b/soc_check.c")
    assert '"lfp:280Ah"' in header.read_text()
    header.unlink()
    for mine in (check_file.read_text() + "/* mine */\n", "int mine;\n"):
        check_file.write_text(mine)
        refused = cli(*export)
        assert (refused.status, "--force" in refused.err, check_file.read_text()) == (2, True, mine)
        assert not header.exists()
    assert [Path(each).name for each in cli(*export, "--force", "--json").json["files"]] == NAMES


def test_a_particle_cell_and_a_file_for_a_folder_are_refused(cli):
    Path("file").write_text("mine")
    for cell, out, words in (("hev-spm", "c", "single-particle"), ("nca-18650", "file", "Name a folder")):
        refused = cli("export", "--cell", cell, "--out", out)
        assert (refused.status, words in " ".join(refused.err.split())) == (2, True)
    assert [path.name for path in Path().iterdir()] == ["file"]


def test_with_no_compiler_it_writes_the_estimator_and_removes_old_vectors(exported, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(UserWarning, match="No test vectors"):
        paths = estimators.export_c(cells.load("lfp:280Ah"), exported)
    assert sorted(paths) == sorted(exported.iterdir()) == [exported / "soc.c", exported / "soc.h"]
