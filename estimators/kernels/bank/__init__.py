"""The `default` estimator's bank of Kalman filters. docs/default.md gives its equations."""
