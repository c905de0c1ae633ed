"""Moves a cell as far as ordinary logs support: the most probable one, by Gauss-Newton, with the cell file as prior."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cells.cell import Cell, ModelError
from cells.fitting import placing, residuals, stretches
from cells.fitting.corrections import OCV_SOCS, Corrections
from cells.fitting.lab_test import Trial
from cells.support.arrays import Floats, rounded

_ROWS_TO_FIT, _ROWS_TO_PLACE = 12_000, 3000
_LOOSENED, _ITERATIONS, _LAST_ITERATIONS = 4.5, 25, 6
CAPACITIES = np.geomspace(0.45, 1.8, 36)  # that are tried, as factors on the prior's
_ERROR_V, _DROP_ERROR, _SOC_ERROR = 0.005, 0.06, 0.003  # what no table can follow
_AGED = {"capacity_share": 0.05, "resistance_share": 0.2, "ocv_v": 0.005}
_OFFSET_STD_C, _COUNT_STD, _DRIFT_STD, _GAP_STD = 0.0007, 0.002, 0.0003, 0.01
_UNSEEN_OFFSET_STD_C = 0.003
_REST_S, _REST_C, _REST_STD_C = 150.0, 0.04, 0.008
_FULL_STD, _NEARLY_FULL = 0.004, 0.93
_OPTIMISM = 2.5  # errors last longer than the weights say, so the standard deviations are this much too small
_WORN_STD, _MOST_WORN_STD = 0.5, 0.12
_LEAST_EMPTY_SHARE, _UNSEEN_STD = 0.012, 0.14
_LEAST_CAPACITY_SHARE, _LEAST_RESISTANCE_SHARE, _LEAST_OCV_STD_V = 0.015, 0.08, 0.002


def widened(cell: Cell) -> Cell:
    """As a prior. A cell may have aged since its lab tests."""
    return cell if cell.model_error.resistance_share else cell.replace(model_error=_AGED)


class LogFit:
    """Its unknowns are the tables' corrections, ln(capacity), each log's current offset, and each stretch's SOC."""

    def __init__(self, prior: Cell, logs: Sequence[Trial]) -> None:
        offsets = [_offset_a(log, prior.capacity_ah) for log in logs]
        logs = [
            replace(log, current_a=log.current_a - offset_a) for log, (offset_a, _) in zip(logs, offsets, strict=True)
        ]
        self._offset_stds_c = [std_a / prior.capacity_ah for _, std_a in offsets]
        self._prior, self._stretches = prior, stretches.cut(prior, logs, _ROWS_TO_FIT)
        self._corrections = Corrections(prior, self._stretches.readings)
        self._tables, self._capacity = slice(0, self._corrections.size), self._corrections.size
        self._offsets = self._capacity + 1 + np.arange(len(logs))
        self._starts = self._offsets[-1] + 1 + np.arange(len(self._stretches.log))
        self._table_precision = np.linalg.inv(self._corrections.covariance())
        self.placed = placing.place(prior, stretches.cut(prior, logs, _ROWS_TO_PLACE), CAPACITIES * prior.capacity_ah)
        self._values = np.zeros(self._starts[-1] + 1)
        self._values[self._corrections.resistances] = np.log(self.placed.resistance)
        self._values[self._capacity] = np.log(self.placed.capacity_ah / prior.capacity_ah)
        self._values[self._starts] = self.placed.start_soc
        self._covariance = self._solve()

    @property
    def capacity_ah(self) -> float:
        return float(self._prior.capacity_ah * np.exp(self._values[self._capacity]))

    @property
    def swing(self) -> float:
        """How much of the SOC's range the counted charge passed through."""
        seen = self._stretches.readings
        soc = self._values[self._starts[seen.stretch]] - seen.drawn_ah / self.capacity_ah
        passed, steps = np.zeros(100), np.column_stack([soc[:-1], soc[1:]])[np.diff(seen.stretch) == 0]
        for low, high in np.unique(np.sort(np.rint(100 * steps).clip(0, 100).astype(int)), axis=0):
            passed[low:high] = 1
        return float(passed.mean() * min(self.capacity_ah / self._prior.capacity_ah, 1.0))

    def logs(self) -> list[Trial]:
        """With their SOCs, and with the current's offset taken off."""
        cut, found = self._stretches, []
        for number, log in enumerate(cut.logs):
            offset_a = self._values[self._offsets[number]] * self._prior.capacity_ah
            log = replace(log, current_a=log.current_a - offset_a * (log.current_a != 0))
            firsts, starts = cut.first_row[cut.log == number], self._values[self._starts][cut.log == number]
            own, drawn_ah = np.searchsorted(firsts, np.arange(len(log.time_s)), side="right") - 1, log.drawn_ah
            found.append(replace(log, soc=starts[own] - (drawn_ah - drawn_ah[firsts[own]]) / self.capacity_ah))
        return found

    def cell(self) -> Cell:
        prior, corrections = self._prior, self._corrections
        circuit = corrections.circuit(self._values[self._tables])
        cell = prior.model_copy(update={"capacity_ah": rounded(self.capacity_ah, 5), "circuit": circuit})
        logs = self.logs()
        seen = residuals.summarise(cell, logs, [error_v(cell, log) for log in logs])
        variances, usual = np.diag(self._covariance), corrections.usual_resistance()
        resistance_std = np.sqrt(usual @ self._covariance[self._tables, self._tables] @ usual)
        # The rest of the way to empty is the template's. Were that wrong, the whole SOC scale would be stretched.
        unseen = max(min(log.soc.min() for log in logs), 0.0)
        empty_share = float(
            np.hypot(_LEAST_EMPTY_SHARE + min(_UNSEEN_STD * unseen, 0.03), np.sqrt(variances[self._capacity]))
        )
        # Logs that stay far from an end would look much the same if the cell were badly worn.
        beyond = unseen + max(1 - max(log.soc.max() for log in logs), 0.0)
        least_share = min(max(_WORN_STD * (beyond - 0.1), _LEAST_CAPACITY_SHARE), _MOST_WORN_STD)
        known = {
            "empty_share": min(empty_share, 1.0),
            "capacity_share": float(np.hypot(np.sqrt(variances[self._capacity]), least_share)),
            "resistance_share": float(np.hypot(resistance_std, _LEAST_RESISTANCE_SHARE)),
            "ocv_v": {
                "soc": OCV_SOCS.tolist(),
                "values": np.hypot(np.sqrt(variances[corrections.ocv]), _LEAST_OCV_STD_V),
            },
        }
        known = {name: rounded(value, 3) for name, value in known.items()}
        return cell.model_copy(update={"model_error": ModelError.parse({**seen.as_dict(), **known})})

    def _solve(self) -> Floats:
        """Returns the covariance.

        A larger capacity with a stretched curve fits the logs as well, so the prior must settle the capacity. It can
        only while the voltages count for little. They then count in full, to shape the tables at that capacity.
        """
        for loosened, iterations in ((_LOOSENED, _ITERATIONS), (1.0, _LAST_ITERATIONS)):
            for _ in range(iterations):
                normal, gradient = self._from_voltages(loosened)
                own_normal, own_gradient = self._from_priors()
                pinned = np.diag(1e12 * (np.arange(len(gradient)) == self._capacity) * (loosened == 1))
                step = np.linalg.solve(normal + own_normal + pinned, gradient + own_gradient)
                # The curve's bends make a long step unsafe.
                longest = max(np.abs(step[self._capacity :]).max() / 0.03, np.abs(step[self._tables]).max() / 0.7)
                self._values += step / max(longest, 1.0)
                if longest < 0.01:
                    break
        return np.asarray(np.linalg.inv(normal / _OPTIMISM**2 + own_normal))

    def _from_voltages(self, loosened: float) -> tuple[Floats, Floats]:
        """The normal equations, with Student's weights so that what the model cannot follow does not bend it."""
        seen, values, rows = self._stretches.readings, self._values, np.arange(len(self._stretches.readings.row))
        per_offset = seen.hours * self._prior.capacity_ah / self.capacity_ah
        drawn = seen.drawn_ah / self.capacity_ah - values[self._offsets[seen.log]] * per_offset
        soc = values[self._starts[seen.stretch]] - drawn
        predicted = self._corrections.predict(values[self._tables], soc)
        slope_v = self._corrections.slope_v(values[self._tables], soc)
        jacobian = np.zeros((len(soc), len(values)))
        jacobian[:, self._tables], jacobian[:, self._capacity] = predicted.jacobian, slope_v * drawn
        jacobian[rows, self._offsets[seen.log]] = slope_v * per_offset
        jacobian[rows, self._starts[seen.stretch]] = slope_v
        miss_v = seen.voltage_v - predicted.voltage_v
        variance_v2 = loosened**2 * (_ERROR_V**2 + (_DROP_ERROR * predicted.drop_v) ** 2 + (_SOC_ERROR * slope_v) ** 2)
        root = np.sqrt(seen.weight * 5 / (4 * variance_v2 + miss_v**2))
        jacobian *= root[:, None]
        return jacobian.T @ jacobian, jacobian.T @ (root * miss_v)

    def _from_priors(self) -> tuple[Floats, Floats]:
        cut, values, size_ah = self._stretches, self._values, self._prior.capacity_ah
        normal, gradient = np.zeros((len(values), len(values))), np.zeros(len(values))
        normal[self._tables, self._tables] = self._table_precision
        gradient[self._tables] = -self._table_precision @ values[self._tables]

        def expect(miss: float, std: float, slopes: dict[int, float], sure: bool = False) -> None:
            """That `miss` is zero, with heavy tails: cells wear, sensors are poor, and packs are used unwatched."""
            at, row = list(slopes), np.array(list(slopes.values()))
            precision = 1 / (std * np.hypot(std, miss / 3)) if sure else 3 / (2 * std**2 + miss**2)
            normal[np.ix_(at, at)] += precision * np.outer(row, row)
            gradient[at] -= precision * miss * row

        expect(values[self._capacity], self._prior.model_error.capacity_share, {self._capacity: 1.0})
        for offset, std_c in zip(self._offsets.tolist(), self._offset_stds_c, strict=True):
            expect(values[offset], std_c, {offset: 1.0})
        for k, start in enumerate(self._starts.tolist()):
            normal[start, start] += 1.0  # for a stretch with no voltages
            if k and cut.log[k] == cut.log[k - 1]:
                offset, per_offset = self._offsets[cut.log[k]], cut.hours[k - 1] * size_ah / self.capacity_ah
                drawn = cut.drawn_ah[k - 1] / self.capacity_ah - values[offset] * per_offset
                variance = (
                    (cut.doubt_ah[k - 1] / size_ah) ** 2
                    + _COUNT_STD**2 * abs(drawn)
                    + _DRIFT_STD**2 * (1 + cut.hours[k - 1])
                )
                slopes = {start: 1.0, start - 1: -1.0, self._capacity: -drawn, offset: -per_offset}
                std = np.sqrt(variance + cut.after_gap[k] * _GAP_STD**2)
                expect(values[start] - values[start - 1] + drawn, std, slopes, sure=not cut.after_gap[k])
            elif self.placed.start_soc[k] > _NEARLY_FULL and cut.drawn_ah[k] >= 0:  # many a log starts as a charge ends
                expect(values[start] - 1, _FULL_STD, {start: 1.0})
        return normal, gradient


def _offset_a(log: Trial, size_ah: float) -> tuple[float, float]:
    """What the current reads in the log's rests, and how sure that is as its offset. It may be a standby load."""
    firsts = np.unique((log.time_s - log.time_s[0]) // _REST_S, return_index=True)[1]
    blocks = [each for each in np.split(log.current_a, firsts[1:]) if len(each) > 1]
    rests_a = [
        each.mean() for each in blocks if np.abs(each).max() < _REST_C * size_ah and each.std() < _REST_STD_C * size_ah
    ]
    if len(rests_a) < 2:
        return 0.0, _UNSEEN_OFFSET_STD_C * size_ah
    # The nearer to zero, since the end of a charge or a small load may be as steady.
    offset_a = float(sorted(rests_a, key=abs)[len(rests_a) // 4])
    return offset_a, float(np.hypot(_OFFSET_STD_C * size_ah, 0.4 * offset_a))


def error_v(cell: Cell, log: Trial) -> Floats:
    """The measured voltage less the model's, at the log's own SOC."""
    states = np.column_stack([log.soc, stretches.states(cell, log)[:, 1:]])
    return log.voltage_v - cell.terminal_v(states, log.current_a, log.temperature_c)[0]
