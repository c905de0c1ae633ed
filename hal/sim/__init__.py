"""The simulated DSP bench."""
