"""A small DBC, a bench file and a candump log, written to order."""

import hal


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
