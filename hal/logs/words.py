"""Knows a heading that no list has by its words, as in `Pack Amps`, `I-Battery`, `currVec` or `Cell1Volts`."""

import re
from functools import cache, lru_cache
from typing import NamedTuple

BY_WORDS = 10  # the best rank that words can earn. Every listed name has a better one
IN_DOUBT = BY_WORDS + 4  # from here on, a heading has a word that is not known, as in `Pump current`
BY_SUM_ONLY = 99  # numbered columns that are cells only if they add up to the pack's voltage


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_QUANTITIES = {
    "current": _set("current currents curr cur amps amp amperage ampere amperes i strom courant corriente 电流 電流"),
    "voltage": _set("voltage voltages volts volt vol v u potential spannung tension voltaje 电压 電圧 電壓"),
    "temperature": _set("temperature temperatures temperatur temperatura temp temps tmp t ntc thermistor 温度 溫度"),
    "power": _set("power pwr watts leistung 功率"),
    "time": _set(
        "time timer timestamp ts stamp date datetime epoch uptime elapsed millis micros zeit temps tiempo 时间 時間"
    ),
    "counter": _set("ah mah ahr amphr amphours capacity cap charge throughput consumed discharged charged used 容量"),
}
UNIT_WORDS = {
    "current": {"a": "A", "ma": "mA", "amps": "A", "amp": "A", "amperes": "A"},
    "voltage": {"mv": "mV", "volts": "V", "v": ""},
    "temperature": {"c": "degC", "degc": "degC", "f": "degF", "degf": "degF", "k": "K"},
    "power": {"w": "W", "kw": "kW", "watts": "W"},
    "time": {"us": "us", "micros": "us", "ms": "ms", "millis": "ms", "ns": "ns", "s": "s", "sec": "s", "seconds": "s"}
    | dict.fromkeys(("min", "mins", "minutes"), "min")
    | dict.fromkeys(("hr", "hrs", "hours"), "h"),
    "counter": {"ah": "Ah", "ahr": "Ah", "amphr": "Ah", "amphours": "Ah", "mah": "mAh"},
}
_BATTERY = _set(
    "battery batteries batt bat batterie akku accu accumulator pack cell cells hv bms stack string surface main "
    "terminal 电池 单体"
)
_NEUTRAL = _set(
    "total tot sum overall measured meas actual act inst instant instantaneous now dc value values val vec data array "
    "reading sensor probe shunt of the no num 总 since boot utc local unix sample log logged relative rel today"
)
_INDIRECT = _set("avg average mean filtered filt input inp in bus output out load module raw net")  # one rank worse
_EXTREMES = _set("max maximum min minimum highest lowest high low")
_CHARGING, _DISCHARGING = _set("charge charging chg"), _set("discharge discharging dchg dischg dis dsg")
_NOT_THE_CELLS = _set(
    "motor mot phase supply set setpoint sp requested request target desired demand cmd command limit limits lim aux "
    "lv charger pv solar panel grid ac inverter mos mosfet fet esc mcu cpu board pcb circuit controller coolant air "
    "cabin outside ref diff difference delta dev deviation spread error err fault alarm warning flag state status "
    "id open ocv cutoff begin start end stop remaining to empty full ir res resistance balance balancing bal "
    "offset nominal rated design gps pwm duty rate slope trip threshold protection protect over under peak rms dq dv"
    " zone lap count soc soh"
)
_NOT_ITS = {"voltage": _set("shunt"), "temperature": _set("shunt load input output bus")}
_LESS_LIKELY = {"voltage": _set("sensor"), "temperature": _set("bms")}
_PREFIXES = {"milli": "m", "micro": "u", "centi": "c", "deci": "d", "kilo": "k"}
_NOT_OF_A_COUNTER = _set("nominal rated design full specific wh kwh energy v")
_ALL = frozenset().union(
    *_QUANTITIES.values(), *UNIT_WORDS.values(), _BATTERY, _NEUTRAL, _INDIRECT, _EXTREMES, _CHARGING, _DISCHARGING
)
_ALL |= _NOT_THE_CELLS | _PREFIXES.keys()
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]+")
_LOW_VOLTAGE_RAIL = re.compile(r"(?i)(?<![a-z\d])(12|5|3[.v]3) ?v")


class Meaning(NamedTuple):
    role: str
    rank: int
    number: int | None = None
    unit: str = ""
    way: int = 0  # 1 or -1 for a current that is named as one of discharge or of charge


@lru_cache(maxsize=4096)
def words_of(text: str) -> tuple[str, ...]:
    text = re.sub(r"(?<![a-z])m(?=(Ah|A|V)(?![a-z]))(\w+?)(?![a-zA-Z])", lambda match: f" {match[0].lower()} ", text)
    for prefix, letter in _PREFIXES.items():
        text = re.sub(rf"(?<![^_ ]){letter}A(mps)?(?![a-zA-Z])", f"{prefix} amps ", text)
    return tuple(part for word in _WORD.findall(text) for part in _split(word.lower()) or (word.lower(),))


def meaning(name: str, roles: frozenset[str]) -> Meaning | None:
    """`name` is a heading without its marked unit, and `roles` are those that the unit leaves possible."""
    words = words_of(name)
    digits = [int(word) for word in words if word.isdecimal()]
    number = None if not digits else digits[0] if len(digits) == 1 else 1000 * digits[0] + digits[1]
    letters = [word for word in words if not word.isdecimal()]
    if _LOW_VOLTAGE_RAIL.search(name) or len(digits) > 2:
        return None
    found = [each for role in _QUANTITIES if role in roles and (each := _as(role, letters, number, len(roles) < 3))]
    if found:
        return min(found, key=lambda each: each.rank)
    if number is not None and "voltage" in roles and not _NOT_THE_CELLS.intersection(letters):
        return Meaning("cell_voltage", BY_SUM_ONLY, number)
    return None


def way_of(heading: str) -> int:
    """1 if it speaks of what leaves the battery, -1 if of what enters it, and otherwise 0."""
    words = set(words_of(heading))
    return bool(words & (_DISCHARGING | {"out", "load"})) - bool(words & (_CHARGING | {"in", "solar", "pv"}))


def is_another_parts(heading: str) -> bool:
    """Whether it names something other than the cells, such as a motor."""
    return bool(_NOT_THE_CELLS.intersection(words_of(heading)))


def _as(role: str, words: list[str], number: int | None, by_unit: bool) -> Meaning | None:
    """`by_unit` is whether the unit alone shows the quantity, as in `Pack (A)`."""
    if role in ("current", "voltage", "power") and number is None and len(words) > 1:
        words = ["hv" if word == "ts" else word for word in words]  # a racing car's tractive system, not a timestamp
    if role == "power" and by_unit:
        words = ["power" if word == "p" else word for word in words]
    named = [word for word in words if word in _QUANTITIES[role]]
    by_unit = by_unit and role in ("current", "voltage") and number is None and set(words) <= _BATTERY and bool(words)
    if not named and not by_unit and not (role == "voltage" and number is not None and {"cell", "cells"} & set(words)):
        return None
    unit = next((UNIT_WORDS[role][word] for word in reversed(words) if UNIT_WORDS[role].get(word)), "")
    unit = unit and "".join(_PREFIXES.get(word, "") for word in words) + unit
    others = [word for word in words if word not in named and word not in UNIT_WORDS[role]]
    others = [word for word in others if not (unit and word in _PREFIXES)]
    if _NOT_ITS.get(role, frozenset()).intersection(others):
        return None
    if role == "counter":
        return None if _NOT_OF_A_COUNTER.intersection(others) else Meaning(role, BY_WORDS + 20, None, unit)
    way = bool(_DISCHARGING.intersection(others)) - bool(_CHARGING.intersection(others)) if role == "current" else 0
    extreme = bool(_EXTREMES.intersection(others))
    foreign = [word for word in others if word not in _BATTERY | _NEUTRAL | _INDIRECT | _EXTREMES]
    foreign = [word for word in foreign if not (role == "current" and word in _CHARGING | _DISCHARGING)]
    if _NOT_THE_CELLS.intersection(others) or (extreme and role != "temperature"):
        return None
    if any(word in quantity for word in foreign for quantity in _QUANTITIES.values()):
        return None
    # One letter means little by itself, and a temperature or a time of something unknown is seldom the one wanted.
    by_a_letter = all(len(word) == 1 and word.isascii() for word in named) and bool(named)
    if foreign and (by_a_letter or role in ("temperature", "time")):
        return None
    of_the_battery = bool(_BATTERY.intersection(others))
    if (named == ["t"] and not of_the_battery) or (role == "time" and (of_the_battery or number is not None)):
        return None
    rank = BY_WORDS + (not of_the_battery) + 2 * bool(_INDIRECT.intersection(others)) + 4 * (len(foreign) + extreme)
    rank += 3 * bool(by_unit) + 3 * bool(_LESS_LIKELY.get(role, frozenset()).intersection(others))
    if role == "voltage" and number is not None:
        role = "cell_voltage"
    return Meaning(role, rank + 4 * bool(way), number, unit, way)


@cache
def _longest() -> int:
    return max(map(len, _ALL))


def _split(word: str) -> tuple[str, ...]:
    """A word that is known, or the known words that it is run together from, as in `vbat`. Otherwise nothing."""
    if word in _ALL or word.isdecimal():
        return (word,)
    for cut in range(min(len(word) - 1, _longest()), 0, -1):
        head, tail = word[:cut], word[cut:]
        # Short words are in too many others, so only a quantity's letter may stand at an end, beside a longer word.
        if head in _ALL and tail in _ALL and _may_join(head, tail) and _may_join(tail, head):
            return head, tail
        if len(head) > 2 and head in _ALL and 5 < len(tail) < 25 and (rest := _split(tail)):
            return head, *rest
    return ()


def _may_join(word: str, other: str) -> bool:
    return (
        len(word) > 2
        or not word.isascii()
        or (word in ("i", "v", "u", "t", "hv", "ms", "us", "ma", "mv") and len(other) > 2)
    )
