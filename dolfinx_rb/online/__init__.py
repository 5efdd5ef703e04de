"""Answers queries, with NumPy and SciPy only."""
