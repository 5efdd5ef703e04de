"""Batched reduced solves and bounds in C, each with a NumPy twin."""
