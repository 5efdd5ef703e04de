"""The kinds of problem. Each is a function `(rng, comm, *variant) -> Case`, marked with `@kind`.

Compiling a form costs more than the rest of a trial. So only the variant may change the forms'
expressions: random numbers go into the mesh, the ranges, the Dirichlet data and `case.field`.
Draw the same numbers on every rank.
"""


def kind(*variants):
    """Mark a function as a kind of problem. Each variant is a tuple of its further arguments."""

    def mark(function):
        function.variants = variants
        return function

    return mark
