"""The standard tests, for the C file beside this one."""

from estimators.testing import Contract


class TestLeakyC(Contract):
    strategy = "leaky.c"
