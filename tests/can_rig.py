"""A small DBC, a bench file and a candump log, written to order, and what is sent by that bench file."""

import math
from collections import defaultdict

import cantools
import numpy as np

import hal
from hal.broadcast.mapping import SendMapping
from hal.broadcast.report import PackReport
from hal.broadcast.schedule import Schedule
from hal.registry import bench_options


def signal(name, bits="0|16@1+", scale="0.001,0", span="0|0", unit="V"):
    return f' SG_ {name} : {bits} ({scale}) [{span}] "{unit}" N\n'


CELL = "BO_ 256 M: 8 N\n" + signal("U")
WITH_CURRENT = 'voltage.signal = "U"\ncurrent = { signal = "I", positive = "discharge" }'


def bench_file(folder, messages=CELL, keys='voltage.signal = "U"'):
    (folder / "pack.dbc").write_text(f'VERSION ""\nNS_ :\nBS_:\nBU_: N\n{messages}', encoding="utf-8")
    (folder / "bench.toml").write_text(f'kind = "dbc"\ndbc = "pack.dbc"\n{keys}', encoding="utf-8")
    return folder / "bench.toml"


def read(bench, frames, step_s=0.1):
    """Each frame is its bytes, on 0x100, or an ID's text and its bytes."""
    frames = [each if isinstance(each, tuple) else ("100", each) for each in frames]
    lines = [f"({k * step_s:.4f}) can0 {name}#{data.hex()}\n" for k, (name, data) in enumerate(frames)]
    bench.with_name("bus.log").write_text("".join(lines))
    return hal.read_log(bench.with_name("bus.log"), bench=bench)


def said(log):
    return " ".join(log.warnings)


def mutated(raw, chance, words):
    raw = bytearray(raw)
    for _ in range(chance.randint(1, 4)):
        at = chance.randrange(len(raw) + 1)
        raw[at : at + chance.choice([0, 1, 1, 4, 30])] = chance.choice([b"", chance.randbytes(1), *words])
    return bytes(raw)


def report(voltage_v=(3.7,), **changes):
    """A running pack's, with a sensor on each cell."""
    volts = np.array(voltage_v, float)
    usual = {
        "state": "run",
        "trips": (),
        "warnings": (),
        "voltage_v": float(volts.sum()),
        "current_a": 12.3,
        "soc": 0.625,
        "capacity": 0.95,
        "energy_wh": 5000.0,
        "coldest_c": 25.0,
        "hottest_c": 25.0,
        "discharge_limit_a": 100.9,
        "charge_limit_a": 50.9,
        "discharge_limit_w": 3e4,
        "charge_limit_w": 2e4,
        "discharge_limit_v": 2.5 * len(volts),
        "charge_limit_v": 4.2 * len(volts),
        "cell_voltage_v": volts,
        "cell_soc": np.full(len(volts), 0.625),
        "cell_soc_std": np.zeros(len(volts)),
        "capacity_ah": 60.0,
        "temperature_c": np.full(len(volts), 25.0),
        "contactor_closed": True,
        "balancing": np.zeros(len(volts), bool),
    }
    return PackReport(**usual | changes)


def pack_of(series):
    return hal.BenchInfo("pack", series, sensors=series, period_s=0.1, real=False)


def sent(bench, pack, duration_s=0.099, faults=()):
    """The frames of the first while, each with its time, and the warnings. No clock is involved."""
    mapping = SendMapping(bench_options(bench)[1], pack_of(len(pack.cell_voltage_v)))
    schedule, readings = Schedule(mapping.messages, math.inf), mapping.sources.read(pack)
    schedule.set_faults(faults)
    return schedule.due(0.0, readings) + schedule.due(duration_s, readings), mapping.warnings


def decoded(dbc, frames):
    """By cantools: each signal's values in turn."""
    database, values = cantools.database.load_file(dbc, strict=False), defaultdict(list)
    for _, frame in frames:
        message = database.get_message_by_frame_id(frame.id | frame.extended << 31)
        for name, value in message.decode(frame.data, decode_choices=False).items():
            values[name].append(value)
    return dict(values)


def read_back(bench, frames, **keys):
    """By our own reader: one sample of all the frames."""
    decoder = bench_options(bench, **keys)[1].decoder()
    for time_s, frame in frames:
        decoder.feed(frame, time_s)
    return decoder.collector.take(0)
