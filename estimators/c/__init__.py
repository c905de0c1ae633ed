"""Estimators written in C: building them, and calling them in this process or in one of their own."""
