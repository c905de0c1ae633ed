"""What passes between a script and the run, and the script itself."""

import ast
import inspect
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cells.support.arrays import Floats
from cells.support.errors import InputError
from scenarios.checks import Verdict
from scenarios.session import StepFailure
from scenarios.user_code import ScriptFunction, blamed, line_name, users_frame

FINISHED = object()


@dataclass(frozen=True)
class StepResult:
    """What a script is given for a step, or for a list of steps. A reading that is missing or stale is NaN.

    Attributes:
        duration_s: How long it ran, without any pause.
        charge_ah: The pack's net discharge.
        energy_wh: Likewise.
        stopped_by: What ended it: `time`, or the stop as it was written, such as `3.0 V`. Empty if it took no time.
        current_a: The last reading under the step, positive on discharge.
        voltage_v: Likewise, for each cell.
        temperature_c: Likewise, for each sensor. A bench with none gives one NaN.
        soc: The counted SOC, as a fraction. NaN on a real bench whose start is not known.
        trips: The names of the protection rules that are tripped at its end.
        interrupted: Whether a lost link or a resume put a rest into it.
    """

    duration_s: float
    charge_ah: float
    energy_wh: float
    stopped_by: str
    current_a: float
    voltage_v: Floats
    temperature_c: Floats
    soc: float
    trips: tuple[str, ...] = ()
    interrupted: bool = False


class Record:
    """A script's figure for the summary, the report and JUnit, as in `yield Record("Capacity", 2.9, "Ah")`.

    Args:
        name: What to call it. A name may be recorded many times.
        value: A number, or one for each cell. NaN means not known.
        unit: Its unit, as text.

    Raises:
        InputError: The name or the unit is no text, or the value is no number.
    """

    def __init__(self, name: str, value: ArrayLike, unit: str = "") -> None:
        if not (isinstance(name, str) and name and isinstance(unit, str)):
            raise InputError("a figure takes a name, a value and a unit, as in Record('Capacity', 2.9, 'Ah').")
        try:
            values = np.asarray(value)
        except ValueError:  # it is ragged
            values = np.array(None)
        if values.dtype.kind not in "biuf" or values.ndim > 1 or not values.size:
            raise InputError(f"the figure {name!r} must be a number or a list of numbers, not {value!r:.60}.")
        known = [each if math.isfinite(each) else None for each in values.astype(float).ravel().tolist()]
        self.figure: dict[str, Any] = {"name": name, "value": known if values.ndim else known[0], "unit": unit}


def figure_text(figure: Mapping[str, Any]) -> str:
    """Its value, or the range of its values, with its unit."""
    values = figure["value"] if isinstance(figure["value"], list) else [figure["value"]]
    if not (known := [each for each in values if each is not None]):
        return "not known"
    text = " to ".join(dict.fromkeys(f"{each:.5g}" for each in (min(known), max(known))))
    return f"{text} {figure['unit']}".strip() + ", and some not known" * (len(known) < len(values))


class FailedAssert(StepFailure):
    def __init__(self, verdict: Verdict) -> None:
        super().__init__(verdict.found)
        self.verdict = verdict


class Script:
    """One run of a script's function."""

    def __init__(self, function: ScriptFunction) -> None:
        try:
            self._generator: Any = function()
        except (Exception, SystemExit) as error:
            raise _not_called(function, error) from error
        if not inspect.isgenerator(self._generator):
            if inspect.iscoroutine(self._generator):
                self._generator.close()
            name = getattr(function, "__name__", "the script")
            raise InputError(f'{name} never yields. A script is a plain def with lines such as: yield "Rest for 1 min"')
        self._last: StepResult | None = None
        self._file: str = self._generator.gi_code.co_filename

    @property
    def line(self) -> str:
        """Where it is now. Another thread may ask."""
        generator = self._generator
        while not generator.gi_running and inspect.isgenerator(generator.gi_yieldfrom):
            generator = generator.gi_yieldfrom
        frame = generator.gi_frame
        return line_name(frame.f_code.co_filename, frame.f_lineno) if frame else f"the end of {generator.__name__}()"

    def send(self, result: StepResult | None) -> object:
        """What it yields next, or `FINISHED`."""
        self._last = result or self._last
        try:
            return self._generator.send(result)
        except StopIteration:
            return FINISHED
        except AssertionError as error:
            raise FailedAssert(self._verdict(error, self._last)) from error
        except (Exception, SystemExit) as error:
            raise blamed(error, self._file) from error

    def close(self) -> Verdict | str:
        """Run its `finally` blocks. Returns a failed assert's verdict, or else what went wrong in them, if anything."""
        try:
            self._generator.close()
        except AssertionError as error:
            return self._verdict(error, self._last)
        except (Exception, SystemExit) as error:
            if self._generator.gi_frame:
                return f"{self.line}: the run had ended, so the step that it yields here was not carried out."
            return str(blamed(error, self._file))
        return ""

    def _verdict(self, error: AssertionError, result: StepResult | None) -> Verdict:
        frame = users_frame(error, self._file)
        message = re.sub(r"\n +\+ +(where|and) .*", "", str(error))  # pytest explains each part of the condition
        found = f"{line_name(frame.filename, frame.lineno)}: {' '.join(message.split()) or 'it was false'}"
        if result and not str(error):
            volts, heat = (f"{each.min():.4g} to {each.max():.4g}" for each in (result.voltage_v, result.temperature_c))
            found += f", after a step that ended at {result.current_a:.4g} A, {volts} V and {heat} °C"
        return Verdict(_condition(frame.line or "assert"), False, found)


def _condition(line: str) -> str:
    """An assert without its message and its comment. Any other line stays as it is."""
    with suppress(SyntaxError):  # it goes on in the next line
        if isinstance(statement := ast.parse(line).body[0], ast.Assert):
            return f"assert {ast.get_source_segment(line, statement.test)}"
    return line


def _not_called(function: ScriptFunction, error: BaseException) -> InputError:
    if error.__traceback__ and error.__traceback__.tb_next:
        return blamed(error, error.__traceback__.tb_next.tb_frame.f_code.co_filename)
    return InputError(f"a script is called with no arguments, and {error}. Bind them with functools.partial.")
