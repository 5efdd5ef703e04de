"""The ``dolfinx-rb`` command: describe a saved model, or solve it for a table of points."""

import argparse
import csv
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from threadpoolctl import threadpool_limits

from dolfinx_rb._support import Array
from dolfinx_rb._support.version import VERSION
from dolfinx_rb.online import archive, tables
from dolfinx_rb.online.model import Model, load, read_model
from dolfinx_rb.online.tables import header, numbers

__all__ = ["main"]

# The delimiter, the decimal mark and the encoding of the output.
_STYLES = {
    "plain": (",", ".", "utf-8"),
    "excel": (",", ".", "utf-8-sig"),
    "excel-semicolon": (";", ",", "utf-8-sig"),
}


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    risky = cell[:1] in ("\t", "\r") or header.tidy(cell[:64])[:1] in ("=", "+", "-", "@")
    plain = risky and cell[0] in "+-" and any(numbers.parse(cell, m) is not None for m in ".,")
    return "'" + cell if risky and not plain else cell


def _results(model: Model, points: Array) -> list[tuple[str, Array]]:
    answer, suffix = model.solve(points), "" if model.rigorous else "_estimate"
    columns = list(zip(model.parameter_space.labels, points.T, strict=True))
    for name, values in answer.outputs.items():
        if np.iscomplexobj(values):
            columns += [(f"{name}_re", values.real), (f"{name}_im", values.imag)]
        else:
            columns.append((name, values))
        columns.append((f"{name}_bound{suffix}", answer.output_bounds[name]))
    return [*columns, (f"error_bound{suffix}", answer.error_bound)]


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


def _solve(options: argparse.Namespace) -> None:
    out = options.output
    for source in (options.table, options.model):
        if out and out.is_file() and out.samefile(source):
            raise ValueError(f"The output would overwrite {source}; choose another file")
    model = load(options.model)
    space = model.parameter_space
    table = tables.open_table(options.table, space, options.encoding, options.decimal)
    if isinstance(table, tables.TextTable):
        table.warn_if_text_is_guessed()
    if not model.rigorous:
        warnings.warn(
            f"The bounds are estimates: {'; '.join(model.info['estimates'])}", stacklevel=1
        )
    names = [name for name, _ in _results(model, np.zeros((0, space.dim)))]
    taken = {name.casefold() for name in names}
    extras = [f"input_{name}" if name.casefold() in taken else name for name in table.extra_names]
    delimiter, mark, encoding = _STYLES[options.style]
    with _destination(out, encoding) as file, threadpool_limits(1):
        writer = csv.writer(file, delimiter=delimiter)
        heading = [[_as_text(name) for name in extras + names]]
        for points, cells in table.chunks():
            values = np.column_stack([column for _, column in _results(model, points)]).tolist()
            if mark != ".":
                values = [[repr(x).replace(".", mark) for x in row] for row in values]
            writer.writerows(heading)  # Held back, so that a fault in a small table prints nothing.
            heading = []
            writer.writerows(
                [*map(_as_text, text), *row] for text, row in zip(cells, values, strict=True)
            )
        writer.writerows(heading)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dolfinx-rb", description="Use a saved reduced model.")
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(dest="command", required=True)
    info = commands.add_parser("info", help="describe a model")
    solve = commands.add_parser("solve", help="write outputs and bounds for a table, as CSV")
    for command in (info, solve):
        command.add_argument("model", metavar="MODEL", type=Path, help="a file from model.save")
    solve.add_argument("table", metavar="TABLE", type=Path, help="points, as CSV or .npy")
    solve.add_argument("-o", "--output", metavar="OUT", type=Path, help="default: standard output")
    solve.add_argument("--encoding", help="of the table, if neither UTF nor Windows-1252")
    solve.add_argument("--decimal", choices=[".", ","], help="the table's decimal mark")
    solve.add_argument("--style", choices=list(_STYLES), default="plain", help="of the output")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_: print(f"dolfinx-rb: {text}", file=sys.stderr)
            if options.command == "info":
                print(read_model(options.model).summary())
            else:
                _solve(options)
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError) as error:
        print(f"dolfinx-rb: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
