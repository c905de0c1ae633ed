"""The exported C's size and speed on an emulated Cortex-M4F: python benchmarks/embedded.py [CELL...]"""

import sys
import tempfile
from pathlib import Path

from common import table

import cells
import estimators

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from cortex_m4 import CortexM4, costly_rows

rows = []
for name in sys.argv[1:] or ["nca-18650", "lfp-26650", "lfp:280Ah", "nmc:50Ah"]:
    with tempfile.TemporaryDirectory() as folder:
        estimators.export_c(cell := cells.load(name), folder)
        for level in ("-Os", "-O2"):
            processor = CortexM4(Path(folder), level)
            counts = [count for seed in range(10) for count in processor.run(0.5, costly_rows(cell, 300, seed))[1]]
            sizes = len(processor.image), processor.call("soc_state_size"), processor.stack_bytes
            rows.append([f"`{name}`", f"`{level}`", max(counts), min(counts), *sizes])
table(
    "Instructions in a call of soc_step, and bytes",
    ["Cell", "Flag", "Most instructions", "Fewest", "Flash", "State", "Stack"],
    rows,
)
