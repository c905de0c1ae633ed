"""The compiled parts of the simulated bench and of calibration."""
