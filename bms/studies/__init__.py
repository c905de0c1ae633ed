"""Many runs at once: comparing estimators on logs, and sweeps."""
