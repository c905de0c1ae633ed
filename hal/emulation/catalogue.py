"""Finds the emulator of a device, by the name or the bench file that would read it."""

from cells.support.errors import InputError, located
from cells.support.files import PathLike
from hal.devices.boards import BoardOptions
from hal.devices.can_device import DbcOptions
from hal.emulation.boards import board_emulator
from hal.emulation.can_emulator import CanEmulator
from hal.emulation.emulator import Emulator
from hal.registry import bench_options


def find_emulator(device: PathLike, port: str | None = None) -> Emulator:
    """`port` takes the place of the device's own address."""
    options = bench_options(device)[1]
    with located(device):
        if isinstance(options, DbcOptions):
            return CanEmulator(options, port)
        if isinstance(options, BoardOptions):
            return board_emulator(options, port)
        raise InputError(
            "this kind of bench cannot be emulated. Name jbd, daly, jk, or a bench file of those or of dbc."
        )
