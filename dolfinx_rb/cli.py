"""The ``dolfinx-rb`` command: describe a saved model, or solve it for a table of points."""

import argparse
import csv
import io
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO

import numpy as np
from threadpoolctl import threadpool_limits

from dolfinx_rb._model import Model, contents_of, open_portable
from dolfinx_rb._support import Array
from dolfinx_rb._support.version import VERSION
from dolfinx_rb.files import archive, model_file, tables
from dolfinx_rb.files.tables.history import read_history
from dolfinx_rb.files.tables.rows import CHUNK_ROWS
from dolfinx_rb.online.parameters.cells import is_number, tidy

__all__ = ["main"]

type _Inputs = dict[str, Array] | None

# The delimiter, the decimal mark and the encoding of the output.
_STYLES = {
    "plain": (",", ".", "utf-8"),
    "excel": (",", ".", "utf-8-sig"),
    "excel-semicolon": (";", ",", "utf-8-sig"),
}


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    risky = cell[:1] in ("\t", "\r") or tidy(cell[:64])[:1] in ("=", "+", "-", "@")
    plain = risky and cell[0] in "+-" and is_number(cell)
    return "'" + cell if risky and not plain else cell


def _results(model: Model, points: Array, inputs: _Inputs) -> tuple[list[str], Array]:
    """Return the output's names, and its ``(points, instants, columns)`` values.

    The points come first, then the model's answers. A model without time has one instant.
    """
    given = zip(model.parameter_space.labels, points.T, strict=True)
    evaluator = contents_of(model).evaluator.driven_by(inputs, points, False)[0]
    named = [*given, *evaluator.table(model.solve(points, inputs=inputs))]
    columns = np.broadcast_arrays(*(x if x.ndim == 2 else x[:, None] for _, x in named))
    return [name for name, _ in named], np.stack(columns, axis=2)


def _rows(cells: list[list[str]], values: Array, mark: str) -> Iterator[list[str | float]]:
    """Yield a row for each point and instant, which begins with the point's other cells."""
    for own, of_point in zip(cells, values.tolist(), strict=True):
        text = list(map(_as_text, own))
        for row in of_point:
            yield [*text, *(row if mark == "." else (repr(x).replace(".", mark) for x in row))]


@contextmanager
def _destination(path: Path | None, encoding: str) -> Iterator[IO[str]]:
    """Open the output. A file appears only once it is complete."""
    if path is None:
        target = open(sys.stdout.fileno(), "wb", closefd=False)  # noqa: SIM115
    elif path.exists() and not path.is_file():
        target = open(path, "wb")  # noqa: SIM115
    else:
        target = archive.replacing(path)  # type: ignore[assignment]
    with target as file:
        text = io.TextIOWrapper(file, encoding, newline="")
        try:
            yield text
        finally:
            text.detach()


@contextmanager
def _source(table: str) -> Iterator[tuple[Path, str]]:
    """Yield the table's file, and its name in messages.

    A pipe is copied to a temporary file: the encoding and the decimal mark may only show in the
    last row, and a workbook's index is at its end.
    """
    if table != "-" and not Path(table).is_fifo():
        yield Path(table), table
        return
    if table == "-" and sys.stdin is None:
        raise ValueError("The table is '-', but standard input is closed")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "table"
        with (
            nullcontext(sys.stdin.buffer) if table == "-" else open(table, "rb") as pipe,
            open(copy, "wb") as file,
        ):
            shutil.copyfileobj(pipe, file)
        yield copy, "standard input" if table == "-" else table


def _read_inputs(model: Model, options: argparse.Namespace) -> _Inputs:
    if options.inputs is None:
        return None
    if model.times is None or not model.input_names:
        raise ValueError(f"The model {options.model} has no inputs; leave out --inputs")
    if options.inputs == options.table == "-":
        raise ValueError("Standard input can give the points or the inputs, but not both")
    with _source(options.inputs) as (path, name):
        return read_history(
            path, name, model.times, model.input_names, options.encoding, options.decimal
        )


def _solve(options: argparse.Namespace) -> None:
    out = options.output
    for source in filter(None, (options.table, options.model, options.inputs)):
        path = Path("/dev/stdin" if source == "-" else source)
        if out and out.is_file() and path.exists() and out.samefile(path):
            raise ValueError(f"The output would overwrite {path}; choose another file")
    model = open_portable(options.model)
    space, inputs = model.parameter_space, _read_inputs(model, options)
    with (
        _source(options.table) as (path, name),
        tables.open_table(path, name, space, options.encoding, options.decimal) as table,
    ):
        _write_answers(model, table, inputs, out, options.style)


def _write_answers(
    model: Model,
    table: tables.ArrayTable | tables.TextTable,
    inputs: _Inputs,
    out: Path | None,
    style: str,
) -> None:
    space = model.parameter_space
    if isinstance(table, tables.TextTable):
        table.warn_if_text_is_guessed()
    if not model.rigorous:
        warnings.warn(
            f"The bounds are estimates: {'; '.join(model.info['estimates'])}", stacklevel=1
        )
    names, no_values = _results(model, np.zeros((0, space.dim)), inputs)
    step = max(CHUNK_ROWS // no_values.shape[1], 1)  # The points whose rows are held at one time.
    taken = {name.casefold() for name in names}
    extras = [f"input_{name}" if name.casefold() in taken else name for name in table.extra_names]
    delimiter, mark, encoding = _STYLES[style]
    with _destination(out, encoding) as file, threadpool_limits(1):
        writer = csv.writer(file, delimiter=delimiter)
        heading = [[_as_text(name) for name in extras + names]]
        for points, cells, _ in table.chunks():
            for part in (slice(start, start + step) for start in range(0, len(points), step)):
                values = _results(model, points[part], inputs)[1]
                writer.writerows(heading)  # Held back, so a fault in a small table prints nothing.
                heading = []
                writer.writerows(_rows(cells[part], values, mark))
        writer.writerows(heading)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dolfinx-rb", description="Use a saved reduced model.")
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(dest="command", required=True)
    info = commands.add_parser("info", help="describe a model")
    solve = commands.add_parser("solve", help="write outputs and bounds for a table, as CSV")
    for command in (info, solve):
        command.add_argument("model", metavar="MODEL", type=Path, help="a file from model.save")
    solve.add_argument(
        "table", metavar="TABLE", help="points, as text, .xlsx, .npy or .npz; - for standard input"
    )
    solve.add_argument(
        "--inputs", metavar="HISTORY", help="a table of a transient model's inputs at each instant"
    )
    solve.add_argument("-o", "--output", metavar="OUT", type=Path, help="default: standard output")
    solve.add_argument("--encoding", help="of the tables, if neither UTF nor Windows-1252")
    solve.add_argument("--decimal", choices=[".", ","], help="the tables' decimal mark")
    solve.add_argument("--style", choices=list(_STYLES), default="plain", help="of the output")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_: print(f"dolfinx-rb: {text}", file=sys.stderr)
            if options.command == "info":
                print(Model(*model_file.read(options.model)).summary())
            else:
                _solve(options)
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError) as error:
        print(f"dolfinx-rb: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
