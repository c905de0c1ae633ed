"""The compiled part of the record."""
