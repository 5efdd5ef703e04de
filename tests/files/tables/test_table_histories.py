"""Tables of inputs over time, and the histories that the command writes."""

import csv
import io
import sys
import tracemalloc

import numpy as np
import openpyxl
import pytest
from helpers import DATA, run

import dolfinx_rb as rb
from dolfinx_rb import cli
from dolfinx_rb.files.tables.history import read_history

pytestmark = pytest.mark.serial
TIMES, INPUTS = np.array([0, 1 / 3, 1]), ("power", "Tür")
POWER, DOOR = {"power": [1500, -0.25, 0]}, {"Tür": [1, 2, 3]}
PLAIN = "time,power,Tür\n0,1500,1\n0.333333,-0.25,2\n1,0,3\n"
GOOD = [
    *[(PLAIN.encode(code), POWER | DOOR) for code in ("utf-8-sig", "utf-16", "cp1252", "cp850")],
    ("TÜR;Power;t\n1;1.500;0\n2;-0,25;0,333333333\n3;0;1\n", POWER | DOOR),
    ("power\n1500\n-0,25\n\n0\n", POWER),
    ("# t Tür\n0 1\n3.333333e-01 2\n1 3\n", DOOR),
    ("Power\n\nt,Tür\n0,1\n0.3333,2\n1,3\n", DOOR),
    ("# time power Tür\nt\tTür\n0\t1\n0.3333\t2\n1\t3\n", DOOR),
    (",Tür,note,\n0,1,power off,\n1,2,,\n2,3,,\n", DOOR),
    ("1500 1\n-0.25 2\n0 3\n", POWER | DOOR),
    (PLAIN.partition("\n")[2], POWER | DOOR),
]
BAD = {
    "power\n1\n2\n": "2 rows for the input 'power', but .* its 3 instants",
    "Tür\n" + "1\n" * 20_000: "20000 rows for the input 'Tür'",
    "t,Tür\n0,1\n1,3\n": r"2 rows for the input 'Tür'.* row 3, column 1 \(t\): the time is 1,",
    "time,power\n": "0 rows for the input 'power'",
    PLAIN.replace("-0.25", ""): r"row 3, column 2 \(power\): the cell is empty",
    PLAIN.replace(",2\n", "\n"): r"row 3, column 3 \(Tür\): the cell is empty",
    "Tür\n1\n#N/A\n3\n": r"row 3, column 1 \(Tür\): '#N/A' is not a number",
    "Tür\n1\n1e999\n3\n": "row 3, .* inf is not a finite value for Tür",
    PLAIN.replace("0.333333", "0.33"): r"row 3, column 1 \(time\): the time is 0.33, .* instant 1",
    PLAIN.replace("power", "pwoer"): "'pwoer' matches neither the time nor one of the inputs",
    "# time,power,Tür\n" + PLAIN.replace("power", "pwoer"): "'pwoer' matches neither",
    PLAIN.replace("time", "Zeit"): "'Zeit' matches neither",
    "pwoer,Tür\n1 W,1\n2 W,2\n3 W,3\n": "'pwoer' matches neither",
    "pwoer,Tür\nNaN,1\n,2\n,3\n": "'pwoer' matches neither",
    "pwoer\n1\n2\n3\n": r"row 1 is 'pwoer', which matches none of the inputs \['power', 'Tür'\]",
    "1\n2\n3\n": "a column of numbers for each input",
    "0,5\n0.333333,5\n1,5\n": "ambiguous: its first column has the model's instants",
    "time\n0\n0.333333\n1\n": "no column for any of the inputs",
    "power,POWER\n1,1\n2,2\n3,3\n": "power is ambiguous",
    "": "empty",
}
MODEL = DATA / "transient_v5.rb"


def read(path, content=None, times=TIMES, inputs=INPUTS):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return {name: x.tolist() for name, x in read_history(path, "h", times, inputs).items()}


@pytest.mark.parametrize(("content", "expected"), GOOD, ids=range(len(GOOD)))
def test_histories_as_people_save_them(tmp_path, content, expected):
    assert read(tmp_path / "h", content) == expected


@pytest.mark.parametrize("text", BAD, ids=range(len(BAD)))
def test_faults_name_the_input_and_the_row(tmp_path, text):
    with pytest.raises(ValueError, match=BAD[text]):
        read(tmp_path / "h", text)


def test_an_input_may_be_called_like_the_time(tmp_path):
    assert read(tmp_path / "h", "t,T\n0,7\n0.33333,8\n1,9\n", inputs=["T"]) == {"T": [7, 8, 9]}
    assert read(tmp_path / "h", "t\n7\n8\n9\n", inputs=["t", "q"]) == {"t": [7, 8, 9]}


@pytest.mark.parametrize("times", [np.geomspace(1e-9, 1e3, 30), 1e7 + np.arange(30.0)])
def test_times_are_judged_by_their_own_steps(tmp_path, times):
    def table(column):
        return "t,power\n" + "".join(f"{t:.9g},1\n" for t in column)

    assert read(tmp_path / "h", table(times), times) == {"power": [1] * 30}
    with pytest.raises(ValueError, match=r"row 2, column 1 \(t\)"):
        read(tmp_path / "h", table([times[1], *times[1:]]), times)


def test_numpy_files(tmp_path):
    np.savez(tmp_path / "named.npz", t=TIMES.astype(np.float32), **POWER)
    np.save(tmp_path / "plain.npy", np.column_stack([TIMES, *(POWER | DOOR).values()]))
    np.save(tmp_path / "records.npy", np.rec.fromarrays(DOOR.values(), names="Tür"))
    assert read(tmp_path / "named.npz") == POWER
    assert read(tmp_path / "plain.npy") == POWER | DOOR
    assert read(tmp_path / "records.npy") == DOOR
    for arrays, message in [
        ({"power": [1, np.nan, 3]}, "row 2 .* nan is not a finite value for power"),
        ({"power": [1, 2]}, "2 rows for the input 'power'"),
        (POWER | {"door": [1, 2, 3]}, "'door' matches neither"),
        ({"door": [1, 2, 3], "t": TIMES}, "'door' matches neither"),
        ({"door": [1, 2, 3, 4]}, "matches none of the inputs"),
    ]:
        np.savez(tmp_path / "named.npz", **arrays)
        with pytest.raises(ValueError, match=message):
            read(tmp_path / "named.npz")


def test_one_workbook_may_hold_the_points_and_the_inputs(tmp_path):
    model, book = rb.load(MODEL), openpyxl.Workbook()
    for row in [("k", "c"), (0.1, 2)]:
        book.active.append(row)
    sheet = book.create_sheet("history")
    for row in [("Time", "wall"), *zip(model.times, range(7), strict=True)]:
        sheet.append(row)
    book.save(path := tmp_path / "both.xlsx")
    assert solve(path, "--inputs", path, "-o", tmp_path / "out") == 0
    written = np.genfromtxt(tmp_path / "out", delimiter=",", names=True)
    expected = model.outputs([0.1, 2], inputs={"wall": range(7)})["misfit"]
    assert written["misfit"] == pytest.approx(expected, rel=1e-12)


def solve(*arguments, model=MODEL):
    return cli.main(["solve", str(model), *map(str, arguments)])


def test_the_command_writes_a_row_for_each_point_and_instant_without_dolfinx(tmp_path):
    model, power = rb.load(MODEL), [0, 3, -1.5, 2, 2, 0, 1]
    (tmp_path / "points").write_text("c,case,k\n1,thin,0.1\n2,thick,0.4\n")
    (tmp_path / "power").write_text("power\n" + "\n".join(map(str, power)))
    program = (
        "import sys; from dolfinx_rb.cli import main; main(); "
        "assert not {'dolfinx', 'ufl', 'mpi4py', 'petsc4py'} & set(sys.modules)"
    )
    done = run("-c", program, "solve", MODEL, tmp_path / "points", "--inputs", tmp_path / "power")
    assert done.returncode == 0, done.stderr
    names, *rows = csv.reader(io.StringIO(done.stdout))
    answer = model.solve([[0.1, 1], [0.4, 2]], inputs={"power": power})
    expected = {
        "k": np.repeat([0.1, 0.4], 7),
        "c": np.repeat([1, 2], 7),
        "time": np.tile(model.times, 2),
        "power": power * 2,
        "wall": [0.5] * 14,
        "misfit": answer.outputs["misfit"],
        "misfit_bound_estimate": answer.output_bounds["misfit"],
        "state_bound_estimate": answer.state_bound,
        "error_bound_estimate": answer.error_bound.repeat(7),
    }
    assert names == ["case", *expected]
    assert [row[0] for row in rows] == ["thin"] * 7 + ["thick"] * 7
    written = np.array([row[1:] for row in rows], float)
    assert np.allclose(written.T, [np.ravel(x) for x in expected.values()], rtol=1e-9, atol=0)


def test_memory_holds_the_rows_of_a_few_points(tmp_path, monkeypatch):
    monkeypatch.setattr(cli, "CHUNK_ROWS", 100)
    model, peaks = rb.load(MODEL), []
    for count in (30, 300):
        np.save(tmp_path / "points.npy", mus := model.parameter_space.sample(count)[:])
        tracemalloc.start()
        assert solve(tmp_path / "points.npy", "-o", tmp_path / "out") == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
    written = np.genfromtxt(tmp_path / "out", delimiter=",", names=True)
    assert np.allclose(written["misfit"], model.outputs(mus)["misfit"].ravel(), rtol=1e-10, atol=0)


def test_inputs_from_standard_input_and_semicolons_in_the_output(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"wall\n" + b"0,25\n" * 7)))
    (tmp_path / "points").write_text("k,c\n0.1,1\n")
    options = ("--style", "excel-semicolon", "-o", tmp_path / "out")
    assert solve(tmp_path / "points", "--inputs", "-", *options) == 0
    assert (tmp_path / "out").read_text().splitlines()[2].startswith("0,1;1,0;0,1;3,0;0,25;")


def test_faults_of_the_command_write_nothing(tmp_path, capsys):
    points, history, out = (tmp_path / name for name in ("points", "history", "out"))
    points.write_text("k,c\n0.1,1\n")
    history.write_text("wall\n1\n")
    for arguments, model, message in [
        ((points, "--inputs", history, "-o", out), MODEL, "1 row for the input 'wall'"),
        ((points, "--inputs", history, "-o", history), MODEL, "would overwrite"),
        ((points, "--inputs", history, "-o", out), DATA / "model_v5.rb", "has no inputs"),
        (("-", "--inputs", "-"), MODEL, "not both"),
    ]:
        assert solve(*arguments, model=model) == 1
        assert message in capsys.readouterr().err
    assert history.read_text() == "wall\n1\n"
    assert not out.exists()


def test_info_gives_the_instants_and_the_inputs(capsys):
    assert cli.main(["info", str(MODEL)]) == 0
    text = capsys.readouterr().out
    assert "crank-nicolson" in text
    assert "power (default 3" in text
