"""Builds a reduced model from a problem."""

import dolfinx_rb.truth  # noqa: F401 (It checks the environment before anything imports DOLFINx.)
