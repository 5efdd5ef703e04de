"""The reduced model. Needs NumPy and SciPy only."""
