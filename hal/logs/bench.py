"""A recording, played back as a bench."""

import numpy as np

from cells import Cell
from cells.support.arrays import Floats
from cells.support.errors import InputError
from hal.bench import Bench, BenchInfo, BenchOptions
from hal.logs.log import Log
from hal.logs.reader import read_log
from hal.messages import Sample, Samples


class LogBench(Bench):
    """A recorded file, as log:FILE. It takes no commands."""

    class Options(BenchOptions):
        address: str

    def __init__(self, log: Log, options: BenchOptions | None = None) -> None:
        options = options or BenchOptions()
        if options.series not in (None, log.cells):
            raise InputError(f"{log.name} holds {log.cells} cells, not {options.series}.")
        self.log, self._row, self.has_reference = log, -1, log.soc_ref is not None
        self._temperature_c = np.empty((len(log.time_s), 0)) if log.temperature_c is None else log.temperature_c
        steps_s = np.diff(log.time_s)
        info = BenchInfo(
            log.name,
            log.cells,
            options.parallel or log.parallel or 1,
            sensors=self._temperature_c.shape[1],
            period_s=float(np.median(steps_s[steps_s > 0])) if steps_s.any() else 1.0,
            refresh_s=log.refresh_s or _refresh_s(log),
            paced=False,
            real=False,
            actuator=False,
            balancing=log.bleed_a is not None,
            measures_current=bool(np.isfinite(log.current_a).any()),
            measures_each_cell=log.measures_each_cell,
        )
        super().__init__(info, options)

    @classmethod
    def from_options(cls, options: Options, cell: Cell | None) -> Bench:
        return cls(read_log(options.folder / options.address), options)

    def reference_soc(self) -> Floats | None:
        return None if self.log.soc_ref is None else self.log.soc_ref[self._row]

    def read_block(self, most_rows: int) -> Samples | None:
        """In place of `read`: the next samples, or None at the end."""
        log, first = self.log, self._row + 1
        samples = Samples(log.time_s, log.current_a, log.voltage_v, self._temperature_c, log.bleed_a, log.soc_ref)
        block = samples.part(slice(first, first + most_rows))
        self._row += len(block.time_s)
        return block if len(block.time_s) else None

    @property
    def has_sound_clock(self) -> bool:
        """Otherwise only `read` will do, since it fails at the very sample."""
        return bool(np.isfinite(self.log.time_s).all() and (np.diff(self.log.time_s) >= 0).all())

    def _read(self) -> Sample | None:
        log, row = self.log, self._row + 1
        if row == len(log.time_s):
            return None
        self._row = row
        return Sample(
            log.time_s.item(row),
            log.current_a.item(row),
            log.voltage_v[row],
            self._temperature_c[row],
            None if log.bleed_a is None else log.bleed_a[row],
        )


def _refresh_s(log: Log) -> float:
    """The usual time between a channel's readings, for the slowest kind of channel."""
    kinds = [values for values in (log.current_a[:, None], log.voltage_v, log.temperature_c) if values is not None]
    readings = [np.median(counts[counts > 0]) for values in kinds if (counts := np.isfinite(values).sum(axis=0)).any()]
    return float(log.duration_s / min(readings))
