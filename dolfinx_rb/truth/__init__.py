"""The finite element side: forms, assembly, solves and eigenvalues."""

from dolfinx_rb.truth.environment import require_dolfinx

require_dolfinx()
