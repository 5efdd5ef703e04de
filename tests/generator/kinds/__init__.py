"""The kinds of problem. Each is a function `(rng, comm, *variant) -> Case`, marked with `@kind`.

Compiling a form costs more than the rest of a trial. So only the variant may change the forms'
expressions: random numbers go into the mesh, the ranges, the Dirichlet data and `case.field`.
Draw the same numbers on every rank.
"""


def kind(*variants, first_seed=0, trial=None):
    """Mark a function as a kind of problem. Each variant is a tuple of its further arguments.

    The kinds with one `first_seed` share the seeds from there up to the next such number. `trial`
    is the class that examines them, if it is not `Trial`.
    """

    def mark(function):
        function.variants, function.first_seed, function.trial = variants, first_seed, trial
        return function

    return mark
