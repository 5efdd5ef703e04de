"""Tables as NumPy, pandas and openpyxl write them, and the command's standard input."""

import csv
import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import DATA

import dolfinx_rb as rb
from dolfinx_rb.cli import main

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error")]
SPACE = rb.ParameterSpace(("k", "g"), ((), (2,)), np.full(3, 0.1), np.full(3, 5000.0))
POINTS = np.array([[1.234, 2, 0.5], [8, 3, 1500], [4, 0.25, 7]])
FRAME = pd.DataFrame(POINTS, columns=SPACE.labels).iloc[:, ::-1]
NAMED = FRAME.assign(note=["a, b", "#2", 'a "c"']).set_axis(["thin", "thick", "very thick"])
RECORDS = np.array([(row[1:], row[0]) for row in POINTS], [("g", float, 2), ("k", float)])
MODEL = DATA / "model_v1.rb"

WRITERS = {
    "savetxt": lambda f: np.savetxt(f, POINTS),
    "savetxt, header": lambda f: np.savetxt(f, FRAME, header="g1 g0 k", footer="end"),
    "savetxt, commas": lambda f: np.savetxt(f, FRAME, delimiter=",", header="g1 g0 k"),
    "savetxt, %": lambda f: np.savetxt(f, FRAME, "%12.4f", header="A\ng1,g0,k\nB", comments="% "),
    "save, records": lambda f: np.save(f, RECORDS),
    "save, to_records": lambda f: np.save(f, FRAME.to_records()),
    "savez, one array": lambda f: np.savez(f, POINTS),
    "savez, records": lambda f: np.savez_compressed(f, table=RECORDS),
    "savez, parameters": lambda f: np.savez(f, g=POINTS[:, 1:], K=POINTS[:, :1], notes={"a": 1}),
    "savez, components": lambda f: np.savez_compressed(f, **FRAME),
    "to_csv": NAMED.to_csv,
    "to_csv, no index": lambda f: FRAME.to_csv(f, index=False),
    "to_csv, no index label": lambda f: NAMED.to_csv(f, index_label=False),
    "to_csv, German": lambda f: NAMED.to_csv(f, sep=";", decimal=",", encoding="utf-16"),
    "to_csv, spaces": lambda f: NAMED.to_csv(f, sep=" "),
    "to_csv, spaces and numbers": lambda f: FRAME.rename_axis("id").to_csv(f, sep=" "),
    "to_csv, tabs": lambda f: NAMED.to_csv(f, sep="\t"),
    "to_csv, quotes": lambda f: NAMED.to_csv(f, quoting=csv.QUOTE_ALL),
    "to_csv, no names": pd.DataFrame(POINTS).to_csv,
    "to_string": lambda f: f.write(FRAME.set_axis(NAMED.index).to_string().encode()),
    "to_excel": NAMED.to_excel,
    "to_excel, offset": lambda f: FRAME.to_excel(f, index=False, startrow=3, startcol=2),
    "to_excel, no header": lambda f: pd.DataFrame(POINTS).to_excel(f, header=False, index=False),
}


def read(tmp_path, write, space=SPACE, **options):
    with open(tmp_path / "table", "wb") as file:
        write(file)
    return rb.read_table(tmp_path / "table", space, **options).tolist()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


@pytest.mark.parametrize("name", WRITERS)
def test_every_writer_gives_the_same_points(tmp_path, name):
    assert read(tmp_path, WRITERS[name]) == POINTS.tolist()


def test_npz_of_many_points_and_a_fixed_parameter(tmp_path):
    k = np.linspace(1, 2, 20_000)
    points = read(tmp_path, lambda f: np.savez_compressed(f, k=k, g=[3, 4]))
    assert points == [[x, 3, 4] for x in k]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"train": POINTS, "test": POINTS}, "no column for k.*'train', 'test'"),
        ({"k": POINTS}, "no column for g"),
        ({"k": [1, 2], "g": POINTS[:, 1:]}, "one number per point"),
        ({"k": [1, 0], "g": [1, 1]}, "row 2.*outside the range"),
        ({"k": [None], "g": [1, 1]}, "array 'k' is not a whole array of numbers"),
    ],
)
def test_npz_faults(tmp_path, arrays, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, lambda f: np.savez(f, **arrays))


def test_damaged_and_foreign_archives(tmp_path):
    whole = io.BytesIO()
    FRAME.to_excel(whole)
    with pytest.raises(ValueError, match="damaged or cut short"):
        read(tmp_path, lambda f: f.write(whole.getvalue()[:500]))
    for member, message in [("xl/workbook.xml", "as a workbook"), ("content.xml", "neither")]:
        with zipfile.ZipFile(tmp_path / "table", "w") as archive:
            archive.writestr(member, "")
        with pytest.raises(ValueError, match=message):
            rb.read_table(tmp_path / "table", SPACE)


def test_the_sheet_that_names_the_parameters_is_read(tmp_path):
    rows = [["Sweep"], [], ["g1", "g0", "k"], ["m", "m", "W/mK"], ["# old", 4, 4], [3, "2", 1.234]]
    book = workbook(notes=[[1, 2, 3]], points=rows)
    with pytest.warns(UserWarning, match="sheet 'points', row 4: units are not converted"):
        assert read(tmp_path, book.save) == [[1.234, 2, 3]]
    book = workbook(old=[["k", "g0", "g1"], [4, 4, 4]], new=[["k", "g0", "g1"], [1.5, "2,5", 3]])
    with pytest.raises(ValueError, match=r"ambiguous: the sheets \['old', 'new'\]"):
        read(tmp_path, book.save)
    book["old"].sheet_state = "hidden"
    assert read(tmp_path, book.save, decimal=",") == [[1.5, 2.5, 3]]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["=1+1", "=2", "=3"], r"row 3, column 1 \(k\).*formula"),
        ([1, None, 3], "row 3, column 2.*empty"),
        ([1, 2, True], "row 3, column 3.*not a number"),
        ([1, 2, pd.Timestamp("2020-01-02")], "row 3, column 3.*not a number"),
    ],
)
def test_workbook_faults(tmp_path, row, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, workbook(points=[["k", "g0", "g1"], [1, 2, 3], row]).save)


def test_a_formula_gives_its_stored_result(tmp_path):
    workbook(points=[["k", "g0", "g1"], [1, 2, 3], [4, "=A3+1", 6]]).save(tmp_path / "new")
    with zipfile.ZipFile(tmp_path / "new") as new, zipfile.ZipFile(tmp_path / "saved", "w") as out:
        for name in new.namelist():
            content = new.read(name).replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
            out.writestr(name, content.replace(b"</f><v />", b"</f><v>5</v>"))
    assert rb.read_table(tmp_path / "saved", SPACE).tolist() == [[1, 2, 3], [4, 5, 6]]


def test_a_workbook_without_openpyxl_names_the_extra(tmp_path, monkeypatch, capsys):
    FRAME.to_excel(tmp_path / "in.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert main(["solve", str(MODEL), str(tmp_path / "in.xlsx")]) == 1
    assert "extra 'xlsx'" in capsys.readouterr().err


def solve(*arguments, **options):
    command = [sys.executable, "-m", "dolfinx_rb.cli", "solve", MODEL, *arguments]
    return subprocess.run(command, capture_output=True, timeout=60, check=False, **options)


@pytest.mark.parametrize(("writer", "table"), [("to_csv", "-"), ("to_excel", "/dev/stdin")])
def test_standard_input(writer, table):
    content = io.BytesIO()
    frame = pd.DataFrame({"g": [0.5, 1], "case": ["a", "b"], "b": [0, -0.25], "k (mm)": [1, 2]})
    getattr(frame, writer)(content, index=False)
    done = solve(table, input=content.getvalue())
    answers = pd.read_csv(io.BytesIO(done.stdout))
    expected = rb.load(MODEL).outputs([[1, 0, 0.5], [2, -0.25, 1]])["mean"]
    assert answers["case"].tolist() == ["a", "b"]
    assert np.allclose(answers["mean"], expected, rtol=1e-12, atol=0)
    assert b"units are not converted (k in mm)" in done.stderr


def test_npz_on_standard_input():
    content = io.BytesIO()
    np.savez(content, g=[0.5, 1], b=[0, -0.25], k=[1, 2])
    answers = pd.read_csv(io.BytesIO(solve("-", input=content.getvalue()).stdout))
    assert answers[["k", "b", "g"]].to_numpy().tolist() == [[1, 0, 0.5], [2, -0.25, 1]]


def test_faults_on_standard_input(tmp_path):
    done = solve("-", input=b"k,b,g\n1,x,0\n")
    assert (done.returncode, done.stdout) == (1, b"")
    assert b"standard input, row 2, column 2 (b)" in done.stderr
    (tmp_path / "in.csv").write_text("k,b,g\n1,0,0\n")
    with open(tmp_path / "in.csv") as file:
        assert b"would overwrite" in solve("-", "-o", file.name, stdin=file).stderr
