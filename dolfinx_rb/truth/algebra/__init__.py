"""Distributed matrices and solvers. They know no finite elements."""
