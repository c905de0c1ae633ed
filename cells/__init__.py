"""What a cell is: its parameters and their file, its model, and fitting one to a datasheet, logs or lab tests."""

from cells.catalogue import load, names
from cells.cell import Cell
from cells.fitting.findings import Fit
from cells.fitting.fit import fit
from cells.fitting.lab_test import LabTest
from cells.support.errors import InputError

__all__ = ["Cell", "Fit", "InputError", "LabTest", "fit", "load", "names"]
