"""Ports and buses, with their libraries' failures turned into BenchError."""
