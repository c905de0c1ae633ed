"""Fits the equivalent-circuit model to a slow OCV test and dynamic tests. docs/fitting.md has the method."""
