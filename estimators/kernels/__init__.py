"""Compiled filters. They know a cell only through `cells.kernels.model`."""
