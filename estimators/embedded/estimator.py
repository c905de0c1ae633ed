"""The exported C, run on this computer."""

from estimators.c.build import Program
from estimators.c.estimator import CEstimator
from estimators.embedded.source import source_of


class Embedded(CEstimator):
    """The C that `bms export` writes for a microcontroller. It needs a circuit cell and a C compiler."""

    trusted = True
    takes_nan = True

    def _program(self) -> Program:
        return Program("the exported C", source_of(self.cell).files)
