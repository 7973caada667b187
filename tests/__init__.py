"""The Python tests: a folder for each suite, and `support` for their helpers."""
