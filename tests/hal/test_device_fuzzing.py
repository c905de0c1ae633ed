"""Whatever a board or a sketch sends, the result is data or our own error."""

import random
import time
from collections import Counter
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest
from board_rig import BOARDS
from emulators import Battery

import hal
from cells import InputError
from hal.devices import boards, line_forms, sensed

pytestmark = pytest.mark.slow


def mutated(chance, data):
    data = bytearray(data)
    for _ in range(chance.randrange(1, 6)):
        at = chance.randrange(len(data))
        data[at] = chance.choice([0, 1, 0x7F, 0x80, 0xFF, chance.randrange(256), chance.choice(data)])
    return data


def with_good_sums(kind, data):
    """So that the damage gets past the framing, and reaches the fields."""
    if kind == "jbd":
        data[-3:-1] = (-sum(data[2:-3]) % 0x10000).to_bytes(2)
    elif kind == "jk":
        data[-2:] = (sum(data[:-4]) % 0x10000).to_bytes(2)
    else:
        size = 13 if kind == "daly" else 300
        for end in range(size, len(data) + 1, size):
            data[end - 1] = sum(data[end - size : end - 1]) % 256
    return data


class Wire:
    """Stands for the port and the clock."""

    def __init__(self, kind, chance):
        self.kind, self.chance, self.board = kind, chance, BOARDS[kind](Battery([0.5] * 4, speed=0))
        self.now_s, self.waiting, self.replies = 0.0, b"", {}
        self.discard = self.close = lambda: None

    def sleep(self, seconds):
        self.now_s += seconds

    def write(self, request):
        reply, chance = self.board(request), self.chance
        if reply and (request not in self.replies or chance.random() < 0.4):  # otherwise the last one is repeated
            at, damaged = chance.randrange(len(reply)), with_good_sums(self.kind, mutated(chance, reply))
            broken = [reply[:at], reply[at:], reply[:at] * 9, chance.randbytes(at)]
            self.replies[request] = bytes(chance.choice([reply] * 3 + [damaged] * 9 + broken))
        self.waiting = self.replies.get(request, b"")

    def read(self):
        size = self.chance.randrange(1, 400)
        data, self.waiting = self.waiting[:size], self.waiting[size:]
        self.sleep(0.01)
        return data

    def seen(self, **_):
        return ""


@pytest.mark.parametrize("kind", BOARDS)
def test_a_fuzzed_board_gives_samples_or_our_own_error(kind, monkeypatch):
    read = Counter()
    for seed in range(40):
        wire = Wire(kind, random.Random(seed))
        monkeypatch.setattr(boards, "SerialLink", lambda *_, wire=wire: wire)
        for module in (boards, sensed):
            monkeypatch.setattr(module, "time", SimpleNamespace(sleep=wire.sleep, monotonic=lambda w=wire: w.now_s))
        with suppress(hal.BenchError, InputError), hal.open_bench(f"{kind.removesuffix('-pb')}:wire") as bench:
            for _ in range(20):
                before_s, sample = wire.now_s, bench.read()
                assert wire.now_s - before_s < 10
                assert not sample.board_soc > 1
                read.update(np.isfinite(sample.voltage_v).tolist())
    assert min(read[True], read[False]) > 100


@pytest.mark.parametrize(
    "read", [lambda text: line_forms.read_columns(text, 3), line_forms.read_labelled, line_forms.read_json]
)
def test_a_fuzzed_line_gives_numbers_or_nothing_and_a_long_one_takes_no_long_time(read):
    chance = random.Random(0)
    pieces = [*'{}[]":=,;| \t.-+eE019vVAC%°٣²', "nan", "ovf", "null", "true", "1e999", "3.7", "v1:", '{"a":', "mV"]
    lines = [read("".join(chance.choices(pieces, k=chance.randrange(12)))) for _ in range(10_000)]
    assert all(type(number) is float for line in filter(None, lines) for number in line.numbers.values())
    for start in ("", "v:", "v:1 a", '{"a":'):
        for piece in (" ", "\t", "1", "a", "a ", " ,", "1.", "[", ":"):
            start_s = time.process_time()
            read(start + piece * (16_000 // len(piece)) + "!,,")
            assert time.process_time() - start_s < 0.5, (start, piece)
