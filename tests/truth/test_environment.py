import pytest
from helpers import DATA, run

pytestmark = pytest.mark.serial
USE = "import dolfinx_rb as rb; rb.Problem"


@pytest.mark.parametrize(
    ("code", "env", "message"),
    [
        (f"import sys; sys.modules['dolfinx'] = None; {USE}", {}, "extra 'complex'"),
        (
            f"from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '0.5.2'; {USE}",
            {},
            "0.5.2 is not supported",
        ),
        (USE, {"OMPI_COMM_WORLD_SIZE": "2"}, "belongs to another MPI"),
        (
            f"import sys; sys.modules['dolfinx'] = None; {USE}",
            {"OMPI_COMM_WORLD_SIZE": "2"},
            "belongs to another MPI",
        ),
    ],
)
def test_message_says_what_to_do(code, env, message):
    assert message in run("-c", code, env=env).stderr


def test_queries_import_no_finite_elements():
    code = (
        f"import sys, dolfinx_rb as rb; rb.load({str(DATA / 'model_v1.rb')!r}).solve([1, 0, 0]);"
        "print([name for name in ('mpi4py', 'ufl', 'dolfinx', 'petsc4py') if name in sys.modules])"
    )
    assert run("-c", code).stdout == "[]\n"
