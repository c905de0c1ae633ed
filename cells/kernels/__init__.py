"""Compiled cell models. Filters and the simulated bench reach them only through `cells.kernels.model`."""
