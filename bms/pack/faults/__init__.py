"""Fault detection: the protection rules, their monitors, and the cross-checks between sensors."""
