"""The compiled parts of the pack manager."""
