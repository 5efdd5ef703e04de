"""Tables in ``.xlsx`` workbooks. Each sheet is written out as text, and read by the same rules."""

import csv
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from dolfinx_rb.files.tables import rows
from dolfinx_rb.files.tables.text import TextTable
from dolfinx_rb.online.parameters.space import ParameterSpace


def _text(value: Any, decimal: str | None) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    text = repr(value)
    if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text):
        text += "0"  # A stored 1.234 must not be taken for thousands.
    return text.replace(".", decimal or ".")


def _values(formulas: Any, results: Any) -> Iterator[list[Any]]:
    """Yield a sheet's rows. A formula gives its stored result, or itself if it has none."""
    for sheet in (formulas, results):
        sheet.reset_dimensions()  # Some programs declare too few rows.
    stored_rows = enumerate(results.iter_rows())  # Read only as far as there are formulas.
    for number, cells in enumerate(formulas.iter_rows()):
        values = [cell.value for cell in cells]
        if any(cell.data_type == "f" for cell in cells):
            stored = next(row for k, row in stored_rows if k == number)
            values = [
                value if cell.value is None and cell.data_type == "n" else cell.value
                for value, cell in zip(values, stored, strict=True)
            ]
        yield values


def _write_sheets(
    path: str | os.PathLike[str], folder: Path, decimal: str | None
) -> Iterator[tuple[str, Path, int]]:
    """Write each visible sheet that has cells; yield its title, its file and its width."""
    import openpyxl  # It is optional.

    with ExitStack() as stack:
        formulas, results = (
            stack.enter_context(
                closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only))
            )
            for data_only in (False, True)
            for file in [stack.enter_context(open(path, "rb"))]
        )
        for k, sheet in enumerate(formulas.worksheets):
            if sheet.sheet_state != "visible":
                continue
            target, width = folder / f"{k}.tsv", 0
            with open(target, "w", encoding="utf-8", newline="") as file:
                writer = csv.writer(file, delimiter="\t")
                for values in _values(sheet, results[sheet.title]):
                    cells = [_text(value, decimal) for value in values]
                    width = max(width, len(cells) * any(cells))
                    writer.writerow(cells)
            if width:
                yield sheet.title, target, width


def open_sheet(
    path: str | os.PathLike[str],
    name: str,
    space: ParameterSpace,
    decimal: str | None,
    folder: Path,
    *,
    some: bool,
) -> TextTable:
    """Return the only sheet, or else the only one that names the parameters."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
            sheets = list(_write_sheets(path, folder, decimal))
    except ImportError as error:
        raise ImportError(
            f"Reading {name} needs openpyxl: install dolfinx_rb with the extra 'xlsx', or save "
            "the sheet as CSV"
        ) from error
    except Exception as error:  # openpyxl lets the errors of zipfile and its XML parser through.
        raise ValueError(f"{name} could not be read as a workbook: {error}") from error
    if not sheets:
        raise ValueError(f"{name} is empty")
    tables, faults = {}, []
    for title, file, width in sheets:
        # One column may hold whole lines of a CSV file that was opened with the wrong delimiter.
        delimiters = ("\t",) if width > 1 else rows.DELIMITERS
        try:
            where = f"{name}, sheet {title!r}"
            table = TextTable(file, where, space, "utf-8", decimal, delimiters, some=some)
        except ValueError as error:
            if len(sheets) == 1:
                raise
            faults.append(str(error))
            continue
        if table.has_names or len(sheets) == 1:
            tables[title] = table
    if len(tables) > 1:
        raise ValueError(
            f"{name} is ambiguous: the sheets {list(tables)} all name the parameters. Hide the "
            "others, or save the one you mean as a file of its own."
        )
    if not tables:
        raise ValueError(
            f"{name}: none of the sheets {[title for title, _, _ in sheets]} has a header with "
            + "\n".join([", ".join(space.labels), *faults])
        )
    return tables.popitem()[1]
