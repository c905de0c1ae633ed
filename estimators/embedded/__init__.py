"""The estimator that `bms export` writes as C, and the same C as a strategy."""
