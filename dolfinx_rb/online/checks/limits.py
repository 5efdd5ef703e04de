"""The most that a file may ask of its reader. docs/files.md lists these limits.

They apply where a few bytes could stand for much time or memory. Data that the file really holds,
such as the basis, has no limit.
"""

HEADER_BYTES = 4 << 20
HEADER_VALUES = 500_000
HEADER_DEPTH = 500  # Readers of the tree take one Python frame for each level.
ARRAYS = 32_768
AXIS = 65_536
AXIS_WITHOUT_DATA = 4096
NAME_LENGTH = 10_000
COMPONENTS = 4096
COLUMNS = 65_536
COMPONENTS_TIMES_COLUMNS = 1 << 25
EXPRESSION_NODES = 100_000
CONSTRAINT_NODES = 4096
GRADIENT_OPERATIONS = 1_000_000
POLYNOMIAL_TERMS = 4096
POLYNOMIAL_DEGREE = 512
DEGREES_OF_ONE_POLYNOMIAL = 4096
DEGREES_OF_ALL_POLYNOMIALS = 65_536
INTERPOLATION_POINTS = 4096
MESH_DOFS = 32_768
TRIAL_VALUES = 1 << 25
TRAJECTORY_VALUES = 1 << 26


class PastLimitError(ValueError):
    """A file may be consistent, but asks for more than a limit allows."""


def require_within(limit: int, count: int, what: str) -> None:
    """Raise if a count is past its limit."""
    if count > limit:
        raise PastLimitError(f"{what} is {count:,}, and at most {limit:,} is allowed")
