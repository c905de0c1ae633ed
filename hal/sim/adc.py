"""The simulated bench's converters."""

from collections.abc import Iterable, Iterator

import numpy as np

from cells import Cell
from cells.support.arrays import Floats, Ints
from cells.support.errors import InputError
from hal.kernels.adc import digitise
from hal.sim.model_errors import bounded_normal
from hal.sim.options import AdcOptions

_NOISE_ROWS = 128
# Standard deviations of a realistic sensor's errors: for the current (its offset in C), a voltage and a temperature.
_GAIN_STDS, _OFFSET_STDS = (0.003, 0.0002, 0.0), (0.001, 0.001, 0.3)


class Adc:
    """Channels for the current, each voltage and each temperature. `scale`, `offset` and `top` calibrate them."""

    def __init__(
        self,
        options: AdcOptions,
        cell: Cell,
        series: int,
        parallel: int,
        random: np.random.Generator,
        errors: np.random.Generator | None,
    ) -> None:
        """`errors` draws the gains and offsets of realistic sensors."""
        widest_a = 2 * parallel * max(cell.limits.max_discharge_a, cell.limits.max_charge_a)
        kinds = {
            "current": (options.current, (-widest_a, widest_a), parallel * cell.capacity_ah / 1000),
            "voltage": (options.voltage, (0.0, max(5.0, 1.15 * cell.limits.max_voltage_v)), 0.0005),
            "temperature": (options.temperature, (-60.0, 200.0), 0.05),
        }
        rows = []
        for name, (channel, usual_range, usual_noise) in kinds.items():
            low, high = channel.range or usual_range
            if low >= high:
                raise InputError(f"adc.{name}.range must run from low to high, not from {low:g} to {high:g}.")
            top = 2**channel.bits - 2  # on the wire, all ones means "no reading"
            noise = usual_noise if channel.noise is None else channel.noise
            rows.append(((high - low) / top, low, top, channel.gain, channel.offset, noise))
        scale, low, tops, gain, error, self._noise_std = np.repeat(rows, [1, series, series], axis=0).T.copy()
        if errors:
            stds = np.repeat([_GAIN_STDS, _OFFSET_STDS], [1, series, series], axis=1)
            stds[1, 0] *= parallel * cell.capacity_ah
            more_gain, more_error = stds * bounded_normal(errors, stds.shape)
            gain, error = gain * (1 + more_gain), error + more_error
        # A hello carries the calibration as 32-bit floats.
        self.scale, self.offset = (values.astype(np.float32).astype(float) for values in (scale, low))
        self.top = tops.astype(np.int64)
        self._per_unit, self._at_zero = gain / self.scale, (error - self.offset) / self.scale
        self._noise = self._noise_rows(random)

    def convert(self, values: Floats, frozen: Iterable[slice] = ()) -> Ints:
        counts, noise = np.empty(len(values), dtype=np.int64), next(self._noise)
        for channels in frozen:
            noise[channels] = 0.0
        digitise(values, noise, self._per_unit, self._at_zero, self.top, counts)
        return counts

    def without_noise(self, values: Floats) -> Floats:
        """What the calibrated channels would read, on average."""
        return np.asarray((values * self._per_unit + self._at_zero) * self.scale + self.offset)

    def _noise_rows(self, random: np.random.Generator) -> Iterator[Floats]:
        while True:
            yield from self._noise_std * random.standard_normal((_NOISE_ROWS, len(self._noise_std)))
