"""Recorded logs: reading them, and playing one back as a bench."""
