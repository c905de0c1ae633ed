"""Turns a signal's raw count into its value, allowing for what DBC files often get wrong."""

import math
import re

from hal.devices.can_layout import Channel
from hal.devices.can_map import PACK

_ORDINARY_VALUE = re.compile(r"(?i)\s*(zero\b.*|no[ _]?current|idle|valid|[-+]?[\d.]+\s*(m?[av]|amps?|volts?|°?c))\s*")
NOT_AVAILABLE = re.compile(r"(?i)(^|[\W_])(sna|n/a)($|[\W_])|not?[ _]?avail|unavail|unknown")
INVALID = re.compile(r"(?i)invalid|not[ _]?valid|error|(?<!de)fault")
_UNSET = re.compile(r"(?i)init|reserved|undefined")
_ERROR_CODES = 5 / 256  # J1939 and many others keep this much of a field's end for "error" and "not available"
MOST_LIKELY_A = 1500.0  # a current above this is more likely to be a negative one that was read as unsigned
_WRAP = 7 / 8  # of a field: no true current jumps by this much from one frame to the next
_FULL_CELL_V = 3.6  # a field that cannot hold this is too small for a cell's voltage


class SignalReader:
    """Reads one channel.

    Attributes:
        warnings: What it has had to assume so far, by topic.
        rejection: Why the last value was no reading, if it was none.
        revised: Whether it has changed its mind about the sign, so that earlier values may be wrong.
        signed: Whether it reads the count as a two's complement.
        no_value: The names of the counts that are no reading, by their bits.
    """

    def __init__(self, channel: Channel) -> None:
        self.channel, self._signal, self._settings = channel, channel.signal, channel.table.settings
        self.warnings: dict[str, str] = {}
        self.rejection, self.revised = "", False
        signal, settings = self._signal, self._settings
        self._where, self._size = f"in [{channel.table.key}]", 1 << signal.length
        has_range = None not in (signal.minimum, signal.maximum) and signal.minimum < signal.maximum
        has_range = has_range and max(-signal.minimum, signal.maximum) < 1e300  # or it is no bound, nor a float
        self._range = (signal.minimum, signal.maximum) if has_range else (-math.inf, math.inf)
        is_code = _means_no_value if channel.table.is_sensor else _says_no_value
        labels = {raw: str(label) for raw, label in (signal.choices or {}).items() if is_code(str(label))}
        if settings.no_value is not None:
            labels = dict.fromkeys(settings.no_value, "")
        # On a signed signal, authors write the same bits as 65535 or as -1.
        self.no_value = {
            raw if signal.is_float else raw % self._size: label
            for raw, label in labels.items()
            if -self._size // 2 <= raw < self._size
        }
        # Only a count that starts from zero at zero can be a two's complement that was declared wrongly.
        sign_open = settings.signed is None and not (signal.is_float or signal.offset or any(settings.offset))
        self.signed = signal.is_signed if settings.signed is None else settings.signed
        self._may_be_signed = sign_open and not self.signed and channel.tap.quantity == "current"
        # A range that ends well into the upper counts, but short of the last, was written for an unsigned signal.
        self._may_be_signed &= not (self._range[0] >= 0 and 0.51 < self._range[1] / self._size / signal.scale < 0.99)
        self._last_count: int | None = None
        if sign_open:
            self._correct_sign()

    @property
    def dbc_range(self) -> tuple[float, float]:
        """The DBC's range, unless it was written for the other sign."""
        fits = self.signed == self._signal.is_signed or self.signed == (self._range[0] < 0)
        return self._range if fits else (-math.inf, math.inf)

    def accepts(self, count: float) -> bool:
        """Whether a count, with its sign, is within the range of readings."""
        return self._is_reading(count, count * self._signal.scale + self._signal.offset)

    def value(self, raw: float) -> float:
        """In the signal's own unit. It is NaN if the count means "no value", and infinite if it is out of range."""
        signal = self._signal
        if math.isnan(raw):
            self.rejection = f"{signal.name} is not a number"
            return math.nan
        count = raw if signal.is_float else raw % self._size
        if (label := self.no_value.get(count)) is not None:
            self.rejection = (
                f"{signal.name} is {count}, which the DBC names {label!r}. If that is a reading, write no_value = [] "
                if label
                else f"{signal.name} is {count}, which no_value lists "
            ) + self._where
            return math.nan
        if self._may_be_signed:
            self._watch_sign(int(count))
        if not signal.is_float and count >= self._size // 2:
            if self.signed != signal.is_signed and self._settings.signed is None:
                self._warn_of_sign()
            count -= self._size * self.signed
        value: float = count * signal.scale + signal.offset
        if self._is_reading(count, value):
            self.rejection = ""
            return value
        low, high = self._settings.range or self._range
        return math.inf if value > (high if math.isfinite(high) and not low <= value <= high else 0) else -math.inf

    def _is_reading(self, count: float, value: float) -> bool:
        signal, stated = self._signal, self._settings.range
        low, high = stated or self._range
        half = self._size // 2
        from_end = min(count + half, half - 1 - count) if self.signed else self._size - 1 - count
        slack = abs(signal.scale) * (1e-6 if stated else 1)
        if low - slack <= value <= high + slack:
            # A cell can be at the very end of a narrow field, but no pack's current or total is.
            wide = self.channel.gives in ("current", PACK) and signal.length >= 10 and not signal.is_float
            if from_end or stated or not wide:
                return True
            cause = "the last count that its field holds"
        elif stated:
            cause = f"outside the range {self._where}"
        elif signal.is_float or count == 0 or from_end < _ERROR_CODES * self._size:
            cause = f"outside the DBC's range of {low:g} to {high:g} and like a code for 'no value'"
        else:
            if "range" not in self.warnings:
                self.warnings["range"] = (
                    f"{signal.name} reads {value:g}, outside the DBC's range of {low:g} to {high:g}. Such values are "
                    f"kept if they are plausible. To say which are true, write range = [LOW, HIGH] {self._where}"
                )
            return True
        self.rejection = (
            f"{signal.name} is {value:g}, which is {cause}. If it is a reading, write a range = [LOW, HIGH] that "
            f"holds it {self._where}"
        )
        return False

    def _half_scale(self) -> float:
        """What half of the field's counts come to, in our unit."""
        tap = self.channel.tap
        return float(abs(self._size / 2 * self._signal.scale * tap.settings.gain[0] * tap.to_ours[0]))

    def _correct_sign(self) -> None:
        """Where the DBC contradicts itself or the quantity."""
        if self.channel.tap.quantity == "voltage":
            self.signed &= self._half_scale() >= _FULL_CELL_V
        elif (self._signal.scale > 0 and -math.inf < self._range[0] < 0) or (
            self._may_be_signed and self._half_scale() >= MOST_LIKELY_A
        ):
            self.signed, self._may_be_signed = True, False

    def _watch_sign(self, count: int) -> None:
        """A current that jumps between the two ends of its field has gone through zero."""
        if count == self._size - 1:
            return  # as likely to mean "no value"
        if self._last_count is not None and abs(count - self._last_count) > _WRAP * self._size:
            self.signed, self._may_be_signed, self.revised = True, False, True
            self._warn_of_sign()
        elif count >= self._size // 2 and "sign" not in self.warnings:
            scale, unit = self._signal.scale, self._settings.unit or self._signal.unit
            self.warnings["sign"] = (
                f"{self._signal.name} is unsigned in the DBC, and is read so, as {count * scale:g} {unit}. If that "
                f"should be {(count - self._size) * scale:g} {unit}, write signed = true {self._where}, or else "
                "signed = false"
            )
        self._last_count = count

    def _warn_of_sign(self) -> None:
        declared, read = ("unsigned", "signed") if self.signed else ("signed", "unsigned")
        self.warnings["sign"] = (
            f"{self._signal.name} is {declared} in the DBC, but its values fit only if it is {read}, so it is read as "
            f"{read}. To settle it, write signed = true or false {self._where}"
        )


def _says_no_value(label: str) -> bool:
    """An SOC or a demand often has names for true values, such as "Full" and "Off"."""
    return any(form.search(label) for form in (NOT_AVAILABLE, INVALID, _UNSET))


def _means_no_value(label: str) -> bool:
    return bool(re.search("[A-Za-z]{2}|(?i:n/a)", label)) and not _ORDINARY_VALUE.fullmatch(label)
