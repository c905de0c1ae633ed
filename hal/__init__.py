"""Where samples come from and commands go: the simulated bench, real ones, and recorded logs."""

from hal.bench import Bench, BenchError, BenchInfo
from hal.logs.log import Log
from hal.logs.reader import read_log
from hal.messages import Command, Contactor, Mode, Sample, Setpoint
from hal.registry import open_bench

__all__ = [
    "Bench",
    "BenchError",
    "BenchInfo",
    "Command",
    "Contactor",
    "Log",
    "Mode",
    "Sample",
    "Setpoint",
    "open_bench",
    "read_log",
]
