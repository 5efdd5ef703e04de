"""The primal basis of an expansion, with the outputs and dual bases that follow it."""

from typing import Self

from dolfinx_rb._support import Array
from dolfinx_rb.offline.affine.expansion import Expansion
from dolfinx_rb.offline.bases.outputs import ReducedOutput
from dolfinx_rb.offline.bases.projection import Projection
from dolfinx_rb.online.reduced.system import columns


class GalerkinBases:
    """Starts empty.

    Args:
        dual: Whether outputs that are not compliant get dual bases.
        sketch: Whether the residuals' norms are sketched.

    Attributes:
        lifting_factor: Orthonormal coordinates of the liftings.
    """

    def __init__(self, expansion: Expansion, *, dual: bool, sketch: bool) -> None:
        self._expansion = expansion
        self.primal = Projection(expansion, expansion.f, adjoint=False, sketch=sketch)
        self.outputs = {
            name: ReducedOutput(expansion, name, self.primal, dual=dual, sketch=sketch)
            for name in expansion.outputs
        }
        liftings = expansion.lifting.values
        self.lifting_factor = expansion.X.coordinates(liftings).astype(expansion.dtype)

    @property
    def duals(self) -> dict[str, Projection]:
        """The dual projections, by the names of their outputs."""
        return {name: output.dual for name, output in self.outputs.items() if output.dual}

    def homogeneous_part(self, mu: Array, u: Array) -> Array:
        """Return u - Σ θ_k g_k on the free dofs, for a full solution u."""
        expansion = self._expansion
        weights = columns(expansion.coefficients(mu[None]), expansion.lifting.span)[0]
        free = (u - weights @ expansion.lifting.values)[expansion.X.dofs.free]
        return free.real if expansion.dtype is float else free

    def take_over(self, other: Self) -> None:
        """Add the vectors of bases that were made for an earlier expansion."""
        pairs = [(other.primal, self.primal)]
        pairs += [(old, self.duals[k]) for k, old in other.duals.items() if k in self.duals]
        for old, new in pairs:
            for vector in old.basis.vectors:
                new.add(vector, 0.0)

    def deflate(self, mus: Array) -> None:
        """Have the sketches measure exactly the residuals at some points."""
        theta = self._expansion.coefficients(mus)
        for projection in (self.primal, *self.duals.values()):
            projection.deflate(theta)
