"""Headers, comments, units and row names in text tables. Each table holds the same two points."""

import itertools

import numpy as np
import pytest

import dolfinx_rb as rb
from dolfinx_rb.files.tables import open_table

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error")]
# The ranges overlap, so that no range check can reveal swapped columns.
SPACE = rb.ParameterSpace(("k", "c"), ((), ()), np.full(2, 0.1), np.full(2, 5000.0))
POINTS = [[1.5, 2], [8, 3]]

SILENT = {
    "remark below": "# c k\n# measured on 3 May\n2 1.5\n3 8\n",
    "rule below": "# c k\n#------\n2 1.5\n3 8\n",
    "bare rule": "c    k\n---  ---\n2    1.5\n3    8\n",
    "prose above": "# a sweep of k and c\n# c k\n2 1.5\n3 8\n",
    "prose below": "# c k\n# k and c are random\n2 1.5\n3 8\n",
    "prose as wide as the rows": "# k and c\n# id c k\n7 2 1.5\n9 3 8\n",
    "settings": "# k = 1, c = 2\n# c k\n2 1.5\n3 8\n",
    "title": "Sweep k c\ncase,c,k\na,2,1.5\nb,3,8\n",
    "comment above a header": "# k c\nc,k\n2,1.5\n3,8\n",
    "long preamble": "# c k\n" + "# more about it\n" * 500 + "2 1.5\n3 8\n",
    "introduction": "# Columns: c, k\n2 1.5\n3 8\n",
    "words after the names": "# c k at random\n2 1.5\n3 8\n",
    "comment after the names": "c,k # not k,c\n2,1.5\n3,8\n",
    "quoted names": '# "c" "k"\n2,1.5\n3,8\n',
    "two marks": "# # c k\n2 1.5\n3 8\n",
    "two marks, one a name": "# # c k\n7 2 1.5\n9 3 8\n",
    "mark as a name": "#,c,k\n7,2,1.5\n9,3,8\n",
    "markdown": "| c | k |\n|---|---|\n| 2 | 1.5 |\n| 3 | 8 |\n",
    "repeated header": "c,k\n2,1.5\nc,k\n3,8\n",
    "repeated comment": "# c k\n2 1.5\n# c k\n3 8\n",
    "no header, number in a comment": "# sweep number 3\n1.5 2\n8 3\n",
    "no header, prose in order": "% values of k and of c\n1.5 2\n8 3\n",
    "no header, setting": "# c = 2 and k = 1.5 come first\n1.5,2\n8,3\n",
    "no header, footer": "1.5 2\n8 3\n# k c\n",
    "no header, labels": "thin 1.5 2\nthick 8 3\n",
    "no header, inline comment": "1.5 2 # run 1\n8 3\n",
    "no header, decimal commas": "1,5;2\n8;3\n",
    "open quote in a comment": 'k,c\n# a 3,"pipe\n1.5,2\n8,3\n',
    "comment saved by a spreadsheet": 'k,c\n"# old, wrong",\n1.5,2\n8,3\n',
    "row commented out": "k,c\n1.5,2\n#4,4\n%4,4\n8,3\n",
    "named row commented out": "case,k,c\nthin,1.5,2\n# old,4,4\nthick,8,3\n",
    "numbered row commented out": "id,k,c\n1,1.5,2\n#2,4,4\n3,8,3\n",
    "names that begin with a mark": "id,k,c\n#a,1.5,2\n#b,8,3\n",
    "names like #1": "id,k,c\nbase,1.5,2\n#1,8,3\n",
    "all names like # 1": "id,k,c\n# 1,1.5,2\n# 2,8,3\n",
    "numbers in a text column": "k,c,case\n1.5,2,mesh 10 20\n8,3,mesh 20 20\n",
    "inline comments": "k,c\n1.5,2 # first, of 2\n8,3#second\n",
    "inline percent": "k c\n1.5 2 % first\n8 3 %second\n",
    "comment as a cell": "k;c\n1,5;2;# first\n8;3\n",
    "tabs and spaces": "k   c\n1.5\t2\n8   3\n",
    "aligned with tabs": "c\tk\n2\t\t1.5\n3\t\t8\n",
    "text column": "case   k    c\nthin   1.5  2\nthick  8    3\n",
    "aligned words": "case name    k    c\nthin plate   1.5  2\nthick plate  8    3\n",
    "name of two words": "max T  c  k    out\n7      2  1.5  9\n7      3  8    9\n",
    "sentence in the last column": "k c note\n1.5 2 a thin plate\n8 3\n",
    "empty cell between tabs": "id\tc\tk\n\t2\t1.5\n\t3\t8\n",
    "bare name first": "k (old),c,k\n9,2,1.5\n9,3,8\n",
    "space and comma": "# c k\n2 ,1.5\n3 ,8\n",
    "list of names": "# ['c', 'k']\n2 1.5\n3 8\n",
    "header padded by a spreadsheet": "# c k,\n2,1.5\n3,8\n",
    "comma and space": "# c k\n2, 1.5\n3, 8\n",
    "R write.table": '"c" "k"\n"1" 2 1.5\n"2" 3 8\n',
    "R write.table, commas": '"c","k"\n"4",2,1.5\n"9",3,8\n',
    "R write.table, no quotes": "c k\nthin 2 1.5\nthick 3 8\n",
    "R write.table, no names": '"1" 1.5 2\n"2" 8 3\n',
    "R write.csv": '"","c","k"\n"1",2,1.5\n"2",3,8\n',
    "R write.csv2": '"";"c";"k"\n"1";2;1,5\n"2";3;8\n',
    "R matrix": '"","V1","V2"\n"1",1.5,2\n"2",8,3\n',
    "MATLAB save -ascii": "   1.5000000e+00   2.0000000e+00\n   8.0000000e+00   3.0000000e+00\n",
    "MATLAB writetable": "Row,c,k\nthin,2,1.5\nthick,3,8\n",
    "MATLAB default names": "Var1,Var2\n1.5,2\n8,3\n",
    "Octave save": "# name: x\n# type: matrix\n# rows: 2\n# columns: 2\n 1.5 2\n 8 3\n\n\n",
}
REPORTED = {
    "c [1/s],k (W/mK)\n2,1.5\n3,8\n": r"not converted \(k in W/mK, c in 1/s\)",
    "# c (1/s) k (W/(m K))\n2 1.5\n3 8\n": r"not converted \(k in W/\(m K\), c in 1/s\)",
    "% c[1/s]    k[W/mK]    Temperature (K)\n2 1.5 7\n3 8 7\n": "not converted",
    "c / kHz;k in mm\n2;1,5\n3;8\n": r"not converted \(k in mm, c in kHz\)",
    '"c\n(1/s)","k\n(mm)"\n2,1.5\n3,8\n': "not converted",
    "c,k\n1/s,W/mK\n2,1.5\n3,8\n": "row 2: units are not converted",
    "c,k\n[-],[furlong]\n2,1.5\n3,8\n": "row 2: units are not converted",
    "case,c,k\n,1,°C\na,2,1.5\nb,3,8\n": "row 2: units are not converted",
    "case c k\n 1/s W/mK\na 2 1.5\nb 3 8\n": "row 2: units are not converted",
    "# c k\n# 1/s W/mK\n2,1.5\n3,8\n": "row 2: units are not converted",
    "c,k\nmeasured in May\n2,1.5\n3,8\n": "row 2: .* is skipped as a remark",
    "c k\n1 2 1.5\n2 3 8\n": "taken as the row's name",
    "case,k,c\na,1.5,2\nb,8,3\nTotal,9.5,5\n": "row 4: this total is skipped",
    "case,k,c\na,1.5,2\ntotal,8,3\n": "row 3: this total is read as a point",
    "case,k,c\na,1.5,2\nTotal,1.5,2\nb,8,3\n": "row 3: this total is skipped",
    'c (m) k (m) "T max"\n2 1.5 300\n3 8 300 % note\n': r"not converted \(k in m, c in m\)",
    "0,1\n1.5,2\n8,3\n": "taken as the column numbers",
    "4,4\nk,c\n1.5,2\n8,3\n": "row 1: skipped, as it is above the header",
}
REFUSED = {
    "1,2 100\n2,4 200\n": "row 1.*ambiguous.*--decimal",
    "# k c\n# c k\n2 1.5\n": "ambiguous, since row 1 .* and row 2",
    "# k c\n1.5 2\n# c k\n3 8\n": "row 3: the column order is ambiguous",
    "2 1.5\n3 8\n# c k\n": "row 3: the column order is ambiguous",
    "# first c, and then k\n2 1.5\n": "comments mention c, k",
    "# column 1: c\n# column 2: k\n2 1.5\n": "comments mention c, k",
    "# c_value k_value\n2 1.5\n": "comments mention c, k",
    "# c = reaction, k = conductivity\n2 1.5\n": "comments mention c, k",
    "2 1.5 # c k\n3 8\n": "comments mention c, k",
    "# k,note,c\n1,5;x;2,5\n": "row 2.*ambiguous.*with ';' between them",
    "max T k c out\n7 1.5 2 9 #x\n7 8 3 9\n": "row 3.*ambiguous which is missing",
    "k = 1.5, c = 2\n": "row 1 has both names and numbers",
    "Results for k and c\n1.5 2\n": r"no point fits the header \['Results'",
    "Sweep 3\n1.5 2\n": "If it is a title, begin it with '#'",
    "# c kappa\n2,1.5\n": "no column for k",
    "alpha,beta\n1.5,2\n": "no column for k, c",
    "k (min),k (max),c\n1,2,3\n": "k is ambiguous",
    "c 2 3\nk 1.5 8\n": "no column for",
    "1 1.5 2\n2 8 3\n": "exactly 2 columns",
    "case,k,c\nthin,1.5,2\n#old,4,4\n": "row 3: '#old' is ambiguous",
    "k,c\nlow,high\n8,3\n": "row 2, column 1.*'low' is not a number.*begin it with '#'",
    "k,c\nNA,NA\n8,3\n": "row 2, column 1.*'NA' is not a number",
    "k,c\n1.5 m,2 s\n8,3\n": "row 2, column 1.*not a number",
    "k,c\nm,2\n8,3\n": "row 2, column 1.*not a number",
    "k,c\n8,3\n#N/A,2\n": "row 3, column 1.*'#N/A' is not a number",
    "#DIV/0!,2\n8,3\n": "row 1, column 1.*'#DIV/0!' is not a number",
    "NaN,2\n8,3\n": "row 1, column 1.*'NaN' is not a number",
    "k;c\n8;3\n#ЗНАЧ!;2\n": "row 3, column 1.*not a number",
    "# k c\n1 1.5 2\n2 8 3\n": "row 2, column 3.*more cells",
    "k,c\n8,3\n1.5,#N/A\n": "row 3, column 2.*'#N/A' is not a number",
    "k,c\n8,3\n1.5,1.#INF\n": "row 3, column 2.*not a number",
    "k,c\n8,3\n1.5,2 %\n": "row 3, column 2.*not a number",
    "k,c\n1,5,2\n2,5,3\n": "row 2, column 3.*decimal mark and the delimiter",
    "k c\n4 1.5 2\n9 8 3\n": "row 2, column 3.*row names",
    "id k c out\n1 1.5 2 7\n2 3 7\n": "row 3.*ambiguous which is missing",
    "max T k c out\n7 1.5 2 9\n7 8 3 9\n": "row 2.*ambiguous which is missing",
    "id\tk\tc\tout\n1\t\t2\t7\n": "row 2, column 2.*empty",
    "id\tk\tc\nrun 1\t\t2\n": "row 2, column 2.*empty",
}


@pytest.fixture
def read(tmp_path):
    def read(text, space=SPACE, **options):
        (tmp_path / "table").write_text(text, encoding="utf-8")
        return rb.read_table(tmp_path / "table", space, **options).tolist()

    return read


@pytest.mark.parametrize("mark", ["", "#", "# ", "##\t", "%", " % ", "// ", "! "])
def test_the_header_decides_the_order_whatever_its_separator(read, mark):
    separators = [",", ", ", ";", "\t", " ", "   ", " | "]
    for between_names, between_cells, end in itertools.product(separators, separators, ["", " "]):
        rows = f"2{between_cells}1.5{end}\n3{between_cells}8{end}\n"
        text = f"{mark}c{between_names}k{end}\n# a remark\n{rows}"
        assert read(text) == POINTS, text


@pytest.mark.parametrize("name", SILENT)
def test_read_as_the_writer_meant(read, name):
    assert read(SILENT[name]) == POINTS


@pytest.mark.parametrize("text", REPORTED)
def test_read_and_reported(read, text):
    with pytest.warns(UserWarning, match=REPORTED[text]) as caught:
        assert read(text) == POINTS
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("text", REFUSED)
def test_refused_with_the_cause(read, text):
    with pytest.raises(ValueError, match=REFUSED[text]):
        read(text)


def test_the_decimal_mark_settles_the_delimiter(read):
    text = "1,2 100\n2,4 200\n"
    assert read(text, decimal=",") == read("k c\n" + text) == [[1.2, 100], [2.4, 200]]
    assert read(text, decimal=".") == [[1, 2100], [2, 4200]]


def test_a_first_row_of_0_and_1_in_range_is_a_point(read):
    square = rb.ParameterSpace(("k", "c"), ((), ()), np.zeros(2), np.ones(2))
    with pytest.warns(UserWarning, match="is taken as a point"):
        assert read("0,1\n0.5,0.25\n", square) == [[0, 1], [0.5, 0.25]]


def test_a_table_of_comments_is_reported(read):
    with pytest.warns(UserWarning, match="no points: every row begins like a comment"):
        assert read("k,c\n#1.5,2\n#8,3\n") == []


def test_one_parameter(read):
    one = rb.ParameterSpace(("k",), ((),), np.zeros(1), np.full(1, 5000.0))
    for text in ["1,5\n8\n", "# k\n1.5\n8\n", '"k"\n"1" 1.5\n"2" 8\n', ",k\n0,1.5\n1,8\n"]:
        assert read(text, one) == [[1.5], [8]], text
    for text in ["k,out\n4,5\n8,2\n", "case,k\nrun 1,4\nrun 2,8\n"]:  # No decimal commas.
        assert read(text, one) == [[4], [8]], text
    for text in ["k\n1 100\n2 200\n", "k\nthin 1,5\nthick 8,5\n"]:
        with pytest.raises(ValueError, match="ambiguous"):
            read(text, one)


def test_components_with_units(read):
    space = rb.ParameterSpace(("g",), ((2,),), np.zeros(2), np.full(2, 9.0))
    for names in ["g[1] (m),g[0] (m)", "# g(2) [m] g(1) [m]", "g_2 (m),g_1 (m)"]:
        with pytest.warns(UserWarning, match=r"g\[0\] in m, g\[1\] in m"):
            assert read(names + "\n2,1.5\n3,8\n", space) == POINTS


def test_comments_far_below_the_header(read):
    text = "id,c,k\n" + "a,2,1.5\n" * 9000 + "# b,4,4\nc,3,8 # last\n"
    assert read(text) == [POINTS[0]] * 9000 + [POINTS[1]]


def test_marks_in_a_text_column_are_text(tmp_path):
    (tmp_path / "table").write_text('case,k,c,note\nrun #1,1.5,2,5 % more\n"#b",8,3,see #1\n')
    with open_table(tmp_path / "table", "table", SPACE, None, None) as table:
        ((points, cells, _),) = table.chunks()
    assert points.tolist() == POINTS
    assert cells == [["run #1", "5 % more"], ["#b", "see #1"]]
