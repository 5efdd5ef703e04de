"""Block forms as one UFL form, and such a form in the pieces that DOLFINx compiles.

However the user wrote them, the arguments of block k get ``part() == k``, as those of a
``ufl.MixedFunctionSpace`` have. The arguments of a problem without blocks have no part.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_rb.truth import backend

TEST, TRIAL = 0, 1

type BlockForm = ufl.Form | Sequence[Any]  # Or lists, with None or ufl.ZeroBaseForm for zero.


def block_of(argument: ufl.Argument) -> int:
    """Return the number of an argument's block."""
    return argument.part() or 0


def rank_of(form: ufl.Form) -> int:
    """Return 2 for a bilinear form, 1 for a linear one, and 0 for a number."""
    return len({argument.number() for argument in form.arguments()})


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple | np.ndarray)


def _arguments(given: Any) -> list[ufl.Argument]:
    """Return the arguments of each integral. UFL would refuse plain ones of several spaces."""
    if isinstance(given, ufl.ZeroBaseForm):
        return list(given.arguments())
    return [x for each in given.integrals() for x in backend.extract_arguments(each)]


def _entries(name: str, given: Any) -> Iterator[tuple[tuple[int, ...], Any]]:
    """Yield the forms in a list, or in a list of lists, with their positions."""
    if _is_list(given):
        for k, each in enumerate(given):
            yield from (((k, *at), form) for at, form in _entries(f"{name}[{k}]", each))
    elif isinstance(given, ufl.Form | ufl.ZeroBaseForm):
        yield (), given
    elif given is not None:
        raise TypeError(
            f"{name} must be a UFL form (an integrand times a measure, not compiled by fem.form); "
            f"it is a {type(given).__name__}"
        )


def _position(at: tuple[int, ...], argument: ufl.Argument) -> int:
    """Return the block that a place in a list stands for: rows are tested, columns are tried."""
    return at[min(argument.number(), len(at) - 1)]


class Spaces(tuple[fem.FunctionSpace, ...]):
    """The space of each block.

    Attributes:
        blocked: Whether the problem was stated in blocks, so that a solution is a list.
    """

    blocked = False

    @classmethod
    def of(cls, a: Any) -> "Spaces":
        """Read the spaces from the bilinear form."""
        if _is_list(a) and not all(_is_list(row) and len(row) == len(a) for row in a):
            raise ValueError(
                "The form a must be a square list of lists, with None for a zero block"
            )
        found: dict[int | None, fem.FunctionSpace] = {}
        for at, form in _entries("The form a", a):
            for argument in _arguments(form):
                k = _position(at, argument) if at else argument.part()
                found.setdefault(k, argument.ufl_function_space())
        if not found:
            raise ValueError(
                "The form a must be bilinear in a trial and a test function, but it has 0 such "
                "arguments. Write the unknown as ufl.TrialFunction: nonlinear problems are not "
                "supported."
            )
        if not all(isinstance(V, fem.FunctionSpace) for V in found.values()):
            raise TypeError(
                "The arguments of a must belong to spaces made by dolfinx.fem.functionspace. Pass "
                "a form on a mixed element whole, without ufl.extract_blocks."
            )
        if None in found:
            return cls([found[None]])
        count = len(a) if _is_list(a) else 1 + max(k or 0 for k in found)
        if missing := [k for k in range(count) if k not in found]:
            raise ValueError(f"The form a has no term in block {missing[0]} (counted from 0)")
        spaces = cls(found[k] for k in range(count))
        spaces.blocked = True
        return spaces

    def argument(self, number: int, block: int) -> ufl.Argument:
        """Return the test or the trial function of a block."""
        return ufl.Argument(self[block], number, block if self.blocked else None)

    def arguments(self, number: int) -> list[ufl.Argument]:
        """Return the test or the trial functions of all blocks."""
        return [self.argument(number, k) for k in range(len(self))]

    def whole(self, name: str, given: Any) -> ufl.Form:
        """Return a form, a list of forms or a list of such lists as one form, maybe empty."""
        if given is None:
            raise TypeError(f"{name} must be a UFL form; it is a NoneType")
        if _is_list(given) and not self.blocked:
            raise TypeError(f"{name} must be a UFL form, not a list, since a has no blocks")
        integrals = []
        for at, form in _entries(name, given):
            if len(at) > 2 or max(at, default=0) >= len(self):
                raise ValueError(f"{name} has more blocks than the {len(self)} of the form a")
            label = name + "".join(f"[{k}]" for k in at)
            for integral in form.integrals() if isinstance(form, ufl.Form) else ():
                own = {
                    x: self.argument(x.number(), self._block(label, at, x))
                    for x in backend.extract_arguments(integral)
                }
                integrals.append(ufl.replace(integral, own) if self.blocked else integral)
        return given if isinstance(given, ufl.Form) and not self.blocked else ufl.Form(integrals)

    def _block(self, name: str, at: tuple[int, ...], argument: ufl.Argument) -> int:
        """Find an argument's block: by its place in a list, by its part, or by its space."""
        fitting = [k for k, V in enumerate(self) if argument.ufl_function_space() == V]
        if not self.blocked and (not fitting or argument.part() is not None):
            raise ValueError(
                f"{name} must have all its arguments in the problem's one function space"
            )
        if at:
            if (k := _position(at, argument)) not in fitting:
                raise ValueError(f"{name} has an argument outside the function space of block {k}")
            return k
        if argument.part() in fitting:
            return argument.part()
        if not fitting:
            raise ValueError(f"{name} has an argument in a function space that no block of a has")
        if len(fitting) > 1:
            raise ValueError(
                f"{name} has an argument in the function space that the blocks {fitting} share. "
                "Say which is meant: write a list with a form or None for each block."
            )
        return fitting[0]


def _separated(integral: ufl.Integral) -> list[ufl.Integral]:
    """Return the parts of an integral that have one test function and one trial function."""
    if isinstance(integral.integrand(), ufl.classes.Zero):  # It has no arguments to tell its block.
        return []
    arguments = backend.extract_arguments(integral)
    rank = len({each.number() for each in arguments})
    if len(arguments) == rank:
        return [integral]
    blocks = ufl.extract_blocks(ufl.Form([integral]))
    forms = [each for row in blocks for each in row] if rank == 2 else blocks
    return [each for form in forms if form is not None for each in form.integrals()]


def pieces_of(form: ufl.Form) -> list[ufl.Form]:
    """Cut a form into those of one block, over one mesh, with one set of tags for each measure."""
    found: dict[Any, list[ufl.Integral]] = defaultdict(list)
    tags: dict[Any, list[int]] = defaultdict(list)
    for integral in (each for whole in form.integrals() for each in _separated(whole)):
        blocks = tuple((x.number(), block_of(x)) for x in backend.extract_arguments(integral))
        key, layer = (blocks, form.ufl_domains().index(integral.ufl_domain())), 0
        if (data := integral.subdomain_data()) is not None:
            seen = tags[key, integral.integral_type()]
            seen += [] if id(data) in seen else [id(data)]
            layer = seen.index(id(data))
        found[key, layer].append(integral)
    return [ufl.Form(found[key]) for key in sorted(found)]


def tags_of(piece: ufl.Form, kind: str) -> Any:
    """Return the subdomain data of one kind of a piece's integrals."""
    every = piece.subdomain_data()[piece.ufl_domain()][kind]
    return next((each for each in every if each is not None), None)


def lowered_integrals(form: ufl.Form) -> Iterator[ufl.Integral]:
    """Yield a form's integrals in index notation, a block and a subdomain at a time.

    Each names the quadrature rule that FFCx takes for it.
    """
    for piece in pieces_of(form):
        domain = piece.ufl_domain()
        for integral, metadata in backend.lowered_integrals(piece):
            kind = integral.integral_type()
            tags = tags_of(piece, kind)
            for where in integral.subdomain_id():
                where = "everywhere" if where == "otherwise" else where
                yield ufl.Integral(integral.integrand(), kind, domain, where, dict(metadata), tags)


def arity_fault(form: ufl.Form) -> str | None:
    """Return UFL's complaint if a form is not linear in its test and in its trial functions.

    UFL takes a sum of the arguments of two blocks for a fault, so one stands in for all. The one
    of the highest degree does, whose derivatives are not dropped.
    """
    arguments = sorted(form.arguments(), key=lambda x: x.ufl_element().embedded_superdegree or 0)
    chosen = {each.number(): each for each in arguments}
    if len(chosen) == len(arguments):
        return backend.arity_fault(form)

    def filled(shape: tuple[int, ...], x: ufl.Argument) -> Any:
        if shape:
            return ufl.as_tensor([filled(shape[1:], x)] * shape[0])
        return x[(0,) * len(x.ufl_shape)] if x.ufl_shape else x

    same = {each: filled(each.ufl_shape, chosen[each.number()]) for each in arguments}
    return backend.arity_fault(ufl.replace(form, same))
