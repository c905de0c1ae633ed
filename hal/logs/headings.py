"""What a column's heading says: which quantity it holds, and in what unit."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from hal.logs.words import BY_WORDS, meaning

ROLES = ("time", "current", "voltage", "temperature", "soc_ref", "mode", "bleed", "power")

_AMPS = {"A": 1.0, "mA": 1e-3, "uA": 1e-6, "nA": 1e-9, "kA": 1e3}
UNITS: dict[str, dict[str, float]] = {
    "time": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0},
    "current": _AMPS,
    "bleed": _AMPS,
    "voltage": {"V": 1.0, "mV": 1e-3},
    "temperature": {"degC": 1.0, "K": 1.0, "degF": 5 / 9},
    "soc_ref": {"fraction": 1.0, "%": 0.01},
    "power": {"W": 1.0, "mW": 1e-3, "kW": 1e3, "MW": 1e6},
    "counter": {"Ah": 1.0, "mAh": 1e-3},
}
ZEROS = {"K": -273.15, "degF": -32 * 5 / 9}
_SPELLINGS = {
    "s": r"s|secs?|seconds?|ss\.x+",
    "ms": "ms|msecs?|milliseconds?",
    "us": "[uμ]s",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
    "A": "a|amps?|amperes?",
    "mA": "ma|mamps?|milliamp(ere)?s?",
    "uA": "[uμ]a",
    "V": "v|volts?",
    "mV": "mv|mvolts?|millivolts?",
    # The degree sign is the first thing that a wrong code page garbles.
    "degC": r"([^\x00-~]|[?o ]|deg\.?|degrees?)*(c|celsius)",
    "degF": r"([^\x00-~]|[?o ]|deg\.?|degrees?)*(f|fahrenheit)",
    "K": "k|kelvin",
    "%": "%|pct|percent",
    "W": "w|watts?",
    "Ah": "a[ .·]?h(rs?)?|amp-?h(ou)?rs?",
    "mAh": "ma[ .·]?h(rs?)?",
}

# For each role, the names that it goes by, the surest first. Only letters and digits count. A group is a number.
_NAMES = {
    "time": (
        "(?:test|total|totaltest|cumulative|prog|program|run|elapsed)time|test|elapsed|timeelapsed|laufzeit"
        "|programduration|总时间",
        "time|t|zeit|relativetime|timerelative|seconds|secs?|时间",
        "date|datetime|dateandtime|timestamp|(?:absolute|real|dpt|system|unix|epoch)time|datum|zeitstempel|绝对时间"
        "|last(?:changed|updated)|(?:created|recorded)at",
        "steptime|step|tstep|schrittzeit|stepduration",
    ),
    "current": (
        "(?:pack|cell|battery|batt?|measured)?(?:current|curr?)(?:measured)?|i|m?amps|i(?:pack|cell|batt?)|strom|电流",
    ),
    "voltage": (
        "(?:pack|cell|battery|batt?|measured|terminal|total)?(?:voltage|volt?)(?:measured)?|m?volts|potential|ecell"
        "|[uv](?:pack|cell|batt?)?|spannung|eweece|电压",
        "ewe",
    ),
    "cell_voltage": (r"(?:cell(?:voltage|volt|v)?|voltage|[uv](?:cell)?)a?(\d+)(?:voltage|volt|v)?",),
    "temperature": (
        r"(?:cell(\d*)|battery|batt?|surface|pack)(?:temperature?|temp)(?:measured)?[at]?(\d*)|t(?:cell|batt?)"
        r"|(?:temperature?|temp)cell(\d*)",
        r"(?:aux)?(?:temperature?|temp)(?:measured)?[at]?(\d*)|t(\d*)|logtemp(?:mid|positive|negative)|温度(\d*)",
        r"logtemp(\d*)",
        r"(?:ambient|chamber|ev|environment)(?:temperature|temp)|tamb",
    ),
    "soc_ref": (r"socref(\d*)",),
    "bleed": (r"bleed(\d*)",),
    "mode": ("mode|md|status|steptype|stepname|command|stepmode|zustand|工步类型", "state"),
    "power": ("power",),
}
AMBIENT = 50  # the rank of a temperature of the surroundings: after any that words can find
_FACTOR = re.compile(r"(?:x ?)?(10*|0[.,]0*1) ?(?=[^\d\s.,])")
_UNIT_IN_NAME = {"amps": "A", "mamps": "mA", "volts": "V", "mvolts": "mV", "seconds": "s", "secs": "s", "sec": "s"}
_MARKED_UNIT = re.compile(
    r"(.+?)\s*(?:[(\[{]([^()\[\]]*)[)\]}][\s_]*(\d*)|(?:/(?!\w{4,} )|,| in |#(?=[^\d\s]))\s*([^/,]+))"
)
_TRAILING_UNIT = re.compile(r"(.+?)[_ -]+([^_ -]+)(?:_(\d+))?")


@dataclass(frozen=True)
class Column:
    index: int
    heading: str
    role: str
    rank: int = 0
    number: int | None = None  # of the cell or sensor
    unit: str = ""  # as written
    way: int = 0  # 1 or -1 for a current that is headed as one of discharge or of charge
    named: bool = False  # by the user
    suffixed: bool = False  # each value has its own unit after it


def squeezed(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())


def unit_of(role: str, written: str) -> str | None:
    """The key in `UNITS[role]` that `written` spells."""
    if role == "power" and written.strip("[]() ") == "MW":  # the one unit that only its case tells from another
        return "MW"
    text = _plain(written).strip("[]() ")
    text = text[factor.end() :] if (factor := _FACTOR.match(text)) else text
    for unit in UNITS.get(role.removeprefix("cell_"), ()):
        if re.fullmatch(_SPELLINGS.get(unit, unit.lower()), text):
            return unit
    return None


def factor_of(written: str) -> float:
    """The 10 of `10 mA`."""
    factor = _FACTOR.match(_plain(written).strip("[]() "))
    return float(factor[1].replace(",", ".")) if factor else 1.0


def is_unit(written: str) -> bool:
    return any(unit_of(role, written) for role in UNITS)


def name_and_unit(heading: str) -> tuple[str, str]:
    """From `Current (mA)`, `I/mA`, `current_ma` or `voltage_v_3`. A number after the unit goes with the name."""
    text = _plain(heading)
    if re.search(r"(?<![A-Za-z])MW\W*$", heading) and not heading.isupper():
        text = "MW".join(text.rsplit("mw", 1))
    if match := _MARKED_UNIT.fullmatch(text):
        return squeezed(match[1] + (match[3] or "")), (match[2] or match[4] or "").strip()
    if (match := _TRAILING_UNIT.fullmatch(text)) and is_unit(match[2]):
        return squeezed(match[1] + (match[3] or "")), match[2]
    name = squeezed(text)
    return name, _UNIT_IN_NAME.get(name, "")


def recognise(index: int, heading: str) -> Column | None:
    found = _recognise(heading) if 0 < len(heading) < 80 and re.search(r"[^\W\d]", heading) else None
    return found and Column(index, heading, *found)


@lru_cache(maxsize=4096)
def _recognise(heading: str) -> tuple[str, int, int | None, str, int] | None:
    """By a listed name, or else by its words."""
    name, unit = name_and_unit(heading)
    for role, patterns in _NAMES.items():
        for rank, pattern in enumerate(patterns):
            if (match := re.fullmatch(pattern, name)) and _fits(role, name, unit, heading):
                wordlike = re.fullmatch(r"[a-z\d _-]+", unit) and not unit_of(role, unit)
                if wordlike and (by_words := _by_words(heading)) and by_words[0].endswith(role):
                    return by_words  # what is in its brackets is no unit, as in `Voltage (total)`
                ambient = role == "temperature" and pattern is patterns[-1]
                return (
                    role,
                    AMBIENT if ambient else rank,
                    next((int(each) for each in match.groups() if each), None),
                    unit,
                    0,
                )
    return _by_words(heading) or _by_words(heading, loosely=True)


def _by_words(heading: str, loosely: bool = False) -> tuple[str, int, int | None, str, int] | None:
    """Brackets with neither a unit nor known words in them count only `loosely`, as a unit that is not known."""
    text, unit = unicodedata.normalize("NFKC", heading), ""
    marked = _MARKED_UNIT.fullmatch(text)
    if marked and (is_unit(written := (marked[2] or marked[4] or "").strip()) or loosely):
        text, unit = f"{marked[1]} {marked[3] or ''}", written
    elif (
        (trailing := _TRAILING_UNIT.fullmatch(text))
        and is_unit(trailing[2])
        and trailing[2].lower() not in ("v", "volts", "amps")
    ):
        text, unit = f"{trailing[1]} {trailing[3] or ''}", trailing[2]
    roles = frozenset(role for role in UNITS if unit_of(role, unit) or not is_unit(unit))
    found = meaning(text, roles) or (meaning(f"{text} {unit}", roles) if "counter" in roles and is_unit(unit) else None)
    if found is None or (
        marked and not unit and found.rank >= BY_WORDS + 4 and not found.way and found.role != "counter"
    ):
        return None
    return found.role, found.rank, found.number, unit or found.unit, found.way


def _fits(role: str, name: str, unit: str, heading: str) -> bool:
    if name in ("test", "step") or re.fullmatch(r"t\d*", name):  # only the unit says what these are
        if role == "temperature":
            return bool(unit_of(role, unit)) or unit == "?"
        return bool(unit_of(role, unit)) or (heading.strip() == "t" and not unit)
    return bool(unit_of(role, unit)) or not is_unit(unit)


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower().strip(" \t~#\"'\ufeff")
