"""What a proof costs. It is counted and not timed, so that every run makes the same choices."""

# The unit is one factorisation of the operator, about a truth solve.
DEFINITENESS = 1
LANCZOS = 3
EIGENPROBLEM = 6
SINGULAR_VALUE_PROOF = 4
QUOTIENT_PROOF = 10

_OVERHEAD = 1000  # Below this many dofs, the calls cost more than the arithmetic.


class Work:
    """The work done so far on a problem of some size, and what may be done.

    Attributes:
        allowance: Far more than a training, which takes 100 truth solves or so. A small mesh
            may take more, since there it is a matter of seconds.
        for_sharpness: Up to this total, boxes are also cut to sharpen a bound that holds.
        of_a_box: What a box costs apart from its eigenvalues.
    """

    def __init__(self, dofs: int) -> None:
        smallness = _OVERHEAD / (_OVERHEAD + dofs)
        self.allowance, self.for_sharpness = 1000 + 8000 * smallness, 60 + 600 * smallness
        self.of_a_box = 1 + 4 * smallness
        self.done = 0.0
