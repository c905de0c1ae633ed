"""Fits the bundled cells again from the public data: python benchmarks/refit_bundled_cells.py DATA/cells [NAME...]"""

import subprocess
import sys
import tempfile
from pathlib import Path

import published_cells

ROOT = Path(__file__).parents[1]
CELLS = {
    "nca-18650": (
        "panasonic_18650pf",
        ["ocv_25C"],
        [
            "cycle1_25C",
            "cycle2_25C",
            "cycle1_10C",
            "cycle2_10C",
            "cycle2_0C",
            "cycle3_0C",
            "cycle1_-10C",
            "cycle2_-10C",
        ],
    ),
    "lfp-26650": ("a123_26650", ["ocv_5C", "ocv_25C", "ocv_45C"], ["udds_5C", "udds_25C", "udds_45C"]),
    "lfp-spm": ("a123_26650", ["ocv_25C"], ["udds_5C", "udds_25C", "udds_45C", "udds_highrate_25C"]),
}

published_cells.hev().save(ROOT / "cells" / "bundled" / "hev-spm.toml")

for name, (folder, slow, dynamic) in CELLS.items():
    if sys.argv[2:] and name not in sys.argv[2:]:
        continue
    command = [sys.executable, "-m", "bms", "fit", "--out", str(ROOT / "cells" / "bundled" / f"{name}.toml")]
    command += ["--no-report", "--datasheet", str(ROOT / "examples" / "datasheets" / f"{name}.toml")]
    for option, tests in (("--ocv", slow), ("--dynamic", dynamic)):
        for test in tests:
            command += [option, str(Path(sys.argv[1]) / folder / f"{test}.csv")]
    with tempfile.TemporaryDirectory() as scratch:
        if name.endswith("spm"):
            published_cells.prada().save(start := Path(scratch) / "prada.toml")
            command += ["--model", "spm", "--start-cell", str(start)]
        subprocess.run(command, check=True)
