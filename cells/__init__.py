"""What a cell is: its parameters and their file, its model, and fitting one to lab tests."""

from cells.cell import Cell, load, names
from cells.fitting.fit import Fit, fit
from cells.fitting.lab_test import LabTest
from cells.support.errors import InputError

__all__ = ["Cell", "Fit", "InputError", "LabTest", "fit", "load", "names"]
