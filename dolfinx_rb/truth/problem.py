"""The user's parametrised problem."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_rb._model import Model
from dolfinx_rb._support import Array
from dolfinx_rb._support.collective import anywhere, together
from dolfinx_rb._support.errors import ModelFileError
from dolfinx_rb.online.coefficients import expression
from dolfinx_rb.online.coefficients.expression import Expr
from dolfinx_rb.online.coefficients.table import SampledEntries
from dolfinx_rb.online.parameters.points import as_point
from dolfinx_rb.online.parameters.space import ParameterSpace
from dolfinx_rb.truth.affine.splitting import Splitter
from dolfinx_rb.truth.affine.terms import SplitForms, Term
from dolfinx_rb.truth.algebra.operator import COMPLEX_BUILD, Operator
from dolfinx_rb.truth.assembly import forms
from dolfinx_rb.truth.assembly.parameters import Binding, Parameter
from dolfinx_rb.truth.assembly.parametrised import Discretisation
from dolfinx_rb.truth.environment import end_all_ranks_on_crash
from dolfinx_rb.truth.fingerprints import fingerprint
from dolfinx_rb.truth.geometry.deformation import Motion, RBFDeformation
from dolfinx_rb.truth.mdeim.entries import MDEIM
from dolfinx_rb.truth.mdeim.sampler import EntrySampler
from dolfinx_rb.truth.spectra import inf_sup
from dolfinx_rb.truth.spectra.inner_product import InnerProduct
from dolfinx_rb.truth.spectra.proofs import Proofs, worth_factorising
from dolfinx_rb.truth.spectra.spectrum import Spectrum


class Problem:
    """Find u with a(u, v; μ) = L(v; μ) for all v.

    Its constructor and methods are collective over the mesh. They leave the constants and the
    mesh as they found them.

    Args:
        a: The bilinear form.
        L: The linear form.
        parameters: The constants that vary.
        bcs: Dirichlet conditions. Their values may be parameters' constants.
        outputs: Forms that are linear in the trial function, by name.
        inner_product: The form of the norm that errors are measured in, on the undeformed mesh.
            Parameters in it keep their present values. Default: the full H¹ product.
        stability: A method of ``rb.stability``, or your own lower bound of the stability constant
            as a number or a UFL expression of the parameters. Default: the strongest that applies.
        deformation: Moves the mesh with the parameters.
        mdeim: Settings for the terms that do not separate.
        petsc_options: Options of the truth solver. Default: LU by MUMPS. Above 20,000 dofs, an
            iterative solver also serves the inner product.
        petsc_options_prefix: The truth solver's prefix in PETSc's options.
        form_compiler_options: Passed to FFCx.
        jit_options: Passed to the C compilation of the forms.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        parameters: Sequence[Parameter],
        bcs: Sequence[fem.DirichletBC] = (),
        outputs: Mapping[str, ufl.Form] | None = None,
        inner_product: ufl.Form | None = None,
        stability: Any = None,
        deformation: RBFDeformation | None = None,
        mdeim: MDEIM | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        end_all_ranks_on_crash()
        for name, value, kind in (
            ("deformation", deformation, RBFDeformation),
            ("mdeim", mdeim, MDEIM),
        ):
            if value is not None and not isinstance(value, kind):
                raise TypeError(f"{name} must be an rb.{kind.__name__}, not {value!r}")
        compiler = forms.Compiler(form_compiler_options, jit_options)
        binding, outputs = Binding(parameters), {} if outputs is None else outputs
        self._fe = fe = Discretisation(
            a, L, outputs, bcs, binding, compiler, petsc_options, petsc_options_prefix
        )
        if inner_product is None:
            inner_product = forms.h1_product(fe.V)
        forms.require_form("The inner product", inner_product, 2, fe.V)
        # One norm must serve all points: parameters in it keep the values they have now.
        frozen = {
            c: fem.Constant(fe.V.mesh, c.value.copy())
            for c in inner_product.constants()
            if c in binding.slots
        }
        inner_product = ufl.replace(inner_product, frozen) if frozen else inner_product
        self._watched = [inner_product, *([deformation.displacement] if deformation else [])]
        self._inner_product, self._deformation = compiler(inner_product), deformation
        self._stability, self._mdeim = stability, mdeim or MDEIM()
        if stability is not None and (
            isinstance(stability, type) or not hasattr(stability, "_prepare")
        ):
            self._own_bound()
        self._prepare()
        self._require_all_used()

    @property
    def parameter_space(self) -> ParameterSpace:
        """The parameters and their ranges."""
        return self._fe.space

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the solutions."""
        return self._fe.V

    def at(self, mu: Any) -> AbstractContextManager[None]:
        """Within a ``with`` block, set the constants to a point and deform the mesh to it."""
        return self._fe.at(self._point(mu))

    def solve(self, mu: Any) -> fem.Function:
        """Return the truth solution: that of the forms as given, as a new function."""
        return self._fe.dofs.function(self._fe.solve(self._point(mu)))

    def outputs(self, mu: Any) -> dict[str, Any]:
        """Return the truth outputs by name; floats where the problem is real."""
        point = self._point(mu)
        return self._fe.evaluate(point, self._fe.solve(point))

    def norm(self, function: fem.Function) -> float:
        """Return the X norm of a function of the problem's space."""
        dofs = self._fe.dofs
        with together(dofs.comm):
            if not isinstance(function, fem.Function):
                raise TypeError(f"norm takes a fem.Function, not a {type(function).__name__}")
            if function.function_space.ufl_element() != dofs.V.ufl_element() or (
                function.function_space.mesh is not dofs.V.mesh
            ):
                raise ValueError("The function is not in the problem's function space")
        self._refresh(moved_is_fine=True)
        return float(self._X.norms(function.x.array[: dofs.owned], full=True))

    def stability_constant(self, mu: Any, *, kind: str = "inf-sup") -> float:
        """Return the ``"inf-sup"`` or the ``"coercivity"`` constant, from SLEPc.

        The latter is the lowest eigenvalue of the Hermitian part, and may be negative.
        """
        if kind not in ("inf-sup", "coercivity"):
            raise ValueError(f"kind must be 'inf-sup' or 'coercivity', not {kind!r}")
        point = self._point(mu)
        self._refresh(moved_is_fine=True)
        if kind == "inf-sup":
            return self._inf_sup(point, 1e-6)
        with self._fe.naming(point):
            return self._proofs.lowest(self._fe.operator(point).hermitian_part(), 1e-9).value

    def reconstruct(self, model: Model, mu: Any) -> fem.Function:
        """Return a model's solution at a point as a new function."""
        self._require_own(model, fingerprint.SOLUTION)
        return self._fe.dofs.function(self._expand(model, self._point(mu)))

    def __repr__(self) -> str:
        return (
            f"Problem({self._fe.dofs.size} dofs, parameters={list(self.parameter_space.names)}, "
            f"outputs={list(self._fe.outputs)})"
        )

    def _point(self, mu: Any) -> Array:
        with together(self._fe.comm):
            point = as_point(self.parameter_space, mu)
        if any((other != point).any() for other in self._fe.comm.allgather(point)):
            raise ValueError("The ranks of the mesh were given different parameter points")
        if self._fe.motion:  # The forms read their data anew, but the displacement is compiled.
            self._refresh(moved_is_fine=True)
        return point

    def _expand(self, model: Model, mu: Array) -> Array:
        """Return a model's solution as a full vector."""
        if model._basis is None:
            raise ValueError("The model was saved without its basis; save it with basis=True")
        with np.errstate(all="ignore"):
            state = model._evaluator.solve(mu[None])
        weights = np.concatenate([state.lifting[0], state.coefficients[0]])
        return model._basis.combine(weights, self._fe.dofs)

    def _prepare(self) -> None:
        """Build what depends on the data of the forms."""
        fe = self._fe
        if self._deformation is not None:
            formulas = Splitter(fe.binding).formulas(
                self._deformation.displacement, "A displacement"
            )
            fe.motion = Motion(self._deformation, fe.V.mesh, formulas)
        self._split = SplitForms(fe)
        self._norm_matrix = Operator(forms.matrix(self._inner_product))
        self._fingerprint = fingerprint.Fingerprint(
            fe, self._split, self._inner_product, self._norm_matrix
        )
        self._factored: Proofs | None = None
        if fe.iterative is None:  # Check the inner product now, unless that takes iterations.
            self._factored = self._proofs
        self._checksum = fingerprint.data_checksum(fe, self._watched)

    @property
    def _proofs(self) -> Proofs:
        if self._factored is None:
            options = None if worth_factorising(self._fe.dofs) else self._fe.iterative
            X = InnerProduct(self._inner_product, self._norm_matrix, self._fe.dofs, options)
            self._factored = Proofs(Spectrum(X, options))
        return self._factored

    @property
    def _X(self) -> InnerProduct:
        return self._proofs.X

    def _refresh(self, *, moved_is_fine: bool = False) -> None:
        """Follow changes that the user has made to other constants, functions or the mesh."""
        fe = self._fe
        if fe.motion and fe.motion.moved:
            if not moved_is_fine:
                raise ValueError("A model cannot be built or opened inside a problem.at block")
        elif anywhere(fe.comm, fingerprint.data_checksum(fe, self._watched) != self._checksum):
            self._prepare()

    def _require_all_used(self) -> None:
        fe = self._fe
        used = fe.binding.components([c for f in filter(None, fe.sources) for c in f.constants()])
        used |= {theta[1] for theta, _ in self._split.boundary if theta[0] == "mu"}
        used |= fe.motion.components if fe.motion else set()
        for parameter in fe.binding.parameters:
            if not used & fe.binding.components([parameter.constant]):
                raise ValueError(
                    f"Parameter {parameter.name!r} does not appear in the forms, the outputs, the "
                    "Dirichlet values or the deformation. Write them with its fem.Constant itself, "
                    "not with the constant's value or a function interpolated from it."
                )

    def _own_bound(self) -> Any:
        """Return the user's stability bound as an expression."""
        given = self._stability
        if isinstance(given, bool) or not isinstance(
            given, int | float | np.number | ufl.core.expr.Expr
        ):
            raise TypeError(
                "stability must be None, a number, a UFL expression of the parameters or an "
                f"object such as rb.stability.SCM(); got {given!r}"
            )
        given = given.item() if isinstance(given, np.number) else given
        if isinstance(given, int | float) and not 0 < given < np.inf:
            raise ValueError(f"The stability bound must be positive and finite, not {given}")
        formulas = Splitter(self._fe.binding).formulas(given, "The stability bound")
        if len(formulas) != 1:
            raise ValueError("The stability bound must be a scalar")
        return formulas[0]

    def _inf_sup(self, mu: Array, rtol: float) -> float:
        A = self._fe.operator(mu)
        with self._fe.naming(mu):
            return inf_sup.constant(self._proofs, A, rtol)

    def _require_own(self, model: Model, aspects: Sequence[str]) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"Expected a model, such as result.model; got {type(model).__name__}")
        self._refresh(moved_is_fine=model._portable)
        if fault := self._fingerprint.difference(model._fingerprint, aspects):
            raise ModelFileError(f"The model belongs to another problem: it has {fault}")
        if model._evaluator.system.matrices.dtype.kind == "c" and not COMPLEX_BUILD:
            raise ModelFileError("The model is complex, but this PETSc build is real")

    def _adopt(self, read: Callable[[], Model]) -> Model:
        """Read a model, check it, and reconnect its sampled entries to the forms."""
        with together(self._fe.comm):
            model = read()
        self._require_own(
            model, fingerprint.SOLUTION if model._portable else fingerprint.EVERYTHING
        )
        coefficients = model._evaluator.coefficients
        thetas = {k: theta for theta, k in reversed(coefficients.groups)}
        interpolants = tuple(
            self._connect(each, thetas.get(k)) if isinstance(each, SampledEntries) else each
            for k, each in enumerate(coefficients.interpolants)
        )
        coefficients = replace(coefficients, interpolants=interpolants)
        return replace(model, _evaluator=replace(model._evaluator, coefficients=coefficients))

    def _connect(self, sampled: SampledEntries, theta: Expr | None) -> SampledEntries:
        """Give sampled entries the term that they belong to, which has the coefficient θ."""
        fe, (source, position) = self._fe, sampled.term
        split = self._split if sampled.version > 1 else SplitForms(fe, centred=False)
        terms = split.terms[fe.labels.index(source)] if source in fe.labels else []
        mus = fe.space.sample(16)[:]

        def fits(term: Term) -> bool:
            x, y = (expression.evaluate(each, mus) for each in (term.theta, theta or term.theta))
            return term.value is None and np.allclose(x, y, rtol=1e-9, atol=0)

        term = next(filter(fits, terms[position : position + 1] + terms), None)
        if term is None or (sampled.entries[:, :2] >= fe.dofs.size).any():
            raise ModelFileError(
                f"The model belongs to another problem: its {source} splits otherwise"
            )
        sampler = EntrySampler(fe, term, sampled.entries, portable=sampled.version > 1)
        return replace(sampled, sampler=sampler)
