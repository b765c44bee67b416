"""A small synthetic table, saved in many ways, must always give the same values."""

import csv
import io
import subprocess
import sys
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from support.prepared import prepare
from support.public import FOLDER, needs_public_data

from causaldose.errors import CausalDoseError, CausalDoseWarning, DataError, OptionError
from causaldose.tables.read import read_table

# Each column is a function of the row's number, so the columns do restate each other.
pytestmark = pytest.mark.filterwarnings("error", "ignore:The .* seems to be restated")

N = 30
NAMES = ["dose", "died", "income", "region", "age"]
DOSE = [i / 8 - 1 for i in range(N)]
DIED = [int(i % 3 == 0) for i in range(N)]
INCOME = [850 + 617 * i for i in range(N)]
REGION = ["Île de France", "north", "south, east"] * (N // 3)
AGE = [np.nan if i == 4 else 20.5 + i for i in range(N)]
TABLE = pd.DataFrame(dict(zip(NAMES, [DOSE, DIED, INCOME, REGION, AGE], strict=True)))
ROLES = {"outcome": "died", "exposure": "dose", "covariates": ["income", "region", "age"]}


def rows(*, decimal=".", thousands="", died=("0", "1"), gap="", names=NAMES):
    def number(value):
        return gap if value != value else f"{value:,}".translate({44: thousands, 46: decimal})

    return [list(names)] + [
        [number(DOSE[i]), died[DIED[i]], number(INCOME[i]), REGION[i], number(AGE[i])]
        for i in range(N)
    ]


def text(table=None, **dialect):
    out = io.StringIO()
    csv.writer(out, **{"lineterminator": "\n"} | dialect).writerows(table or rows())
    return out.getvalue()


def with_line(number, line):
    lines = text().splitlines()
    lines[number - 1] = line
    return "\n".join(lines)


@pytest.fixture
def save(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook(write_only=True)
        for title, table in sheets.items():
            sheet = book.create_sheet(title)
            for row in table:
                sheet.append([None if cell != cell else cell for cell in row])
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return workbook


def assert_right_values(frame):
    sample, record = prepare(frame, **ROLES, missing="drop")
    region = np.arange(N) % 3  # "Île" sorts last, so "north" is the reference
    expected = np.column_stack([DOSE, DIED, INCOME, region == 2, region == 0, AGE])
    found = np.column_stack([sample.dose, sample.outcome, sample.covariates])
    assert_array_equal(found, np.delete(expected, 4, axis=0))
    assert record.n_input == N


LINES = text().splitlines(keepends=True)
VARIANTS = {
    "clean": text(),
    **{name: text().encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    "separate accents": unicodedata.normalize("NFD", "".join(LINES[:9])) + "".join(LINES[9:]),
    "windows": text(lineterminator="\r\n"),
    "old mac": text(lineterminator="\r"),
    "no final newline": text().rstrip(),
    "tabs": text(delimiter="\t"),
    "bars": text(delimiter="|"),
    "spaces": text(rows(gap="NA"), delimiter=" "),
    "declared delimiter": "sep=:\n" + text(delimiter=":"),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "spaces around cells": text().replace(",", " , "),
    "decimal commas": text(rows(decimal=","), delimiter=";"),
    "quoted decimal commas": text(rows(decimal=",")),
    "thousands commas": text(rows(thousands=",")),
    "thousands points": text(rows(decimal=",", thousands="."), delimiter=";"),
    "thousands spaces": text(rows(decimal=",", thousands="\u202f"), delimiter="\t"),
    "thousands apostrophes": text(rows(thousands="'"), delimiter=";"),
    "typographic minus": text().replace("-", "\N{MINUS SIGN}"),
    "title": "Dose study, wave 2\n\n" + text(),
    "padded title": "Dose study,,,,\n,,,,\n" + text(),
    "export details": "Exported,2024-01-05\nRows,30\n" + text(),
    "group names above": "Trial,,Person,,\n" + text(),
    "empty rows": "\n" + "".join(LINES[:5]) + "\n  \n,,,,\n" + "".join(LINES[5:]) + ",,,,\n\n",
    "nameless index": text([[i or "", *row] for i, row in enumerate(rows())]),
    "row names": text([NAMES] + [[i, *row] for i, row in enumerate(rows()[1:])]),
    "trailing delimiters": text(lineterminator=",\n"),
    "trailing delimiters below the header": LINES[0] + text(rows()[1:], lineterminator=",\n"),
    "header case and spaces": text(rows(names=[f" {name.upper()} " for name in NAMES])),
    "label case and spaces": text().replace("north", " NORTH ", 3).replace("de F", "de  f", 2),
    "line break in a label": text().replace("south, east", "south,\neast", 2),
    **{f"gap as {gap}": text(rows(gap=gap)) for gap in ["NA", ".", "n/a", "#N/A", ".a", "NULL"]},
    "yes and no": text(rows(died=("No", "yes"))),
    "true and false": text(rows(died=("FALSE", "TRUE"))),
}


@pytest.mark.parametrize("columns", [None, NAMES], ids=["all", "named"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_saved_variants_give_the_right_values(save, variant, columns):
    frame = read_table(save(VARIANTS[variant]), columns=columns)
    assert frame.shape == (N, len(NAMES))
    assert_right_values(frame)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().encode("cp1252"), "read as cp1252, which gives 'Île de France'"),
        (text().encode().replace("Î".encode(), b"\xce", 1), "not UTF-8"),
        (text() + "Total,10,293895,,\n", "Line 32 was left out"),
        (text() + "\nCollected in 2020\n", "Line 33 was left out.*'Collected in 2020'"),
    ],
    ids=["code page", "mixed encodings", "total", "note"],
)
def test_guesses_and_footers_are_announced(save, content, message):
    with pytest.warns(CausalDoseWarning, match=message) as caught:
        frame = read_table(save(content))
    assert prepare(frame, outcome="died", exposure="dose")[1].warnings == (str(caught[0].message),)
    assert_right_values(frame)


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [("cp1251", ["Северный район", "Южный округ"]), ("cp932", ["東京都の北部", "大阪府の南部"])],
)
def test_other_scripts(save, encoding, labels):
    path = save(text([["x", "g"], *enumerate(labels * 15)]).encode(encoding))
    assert read_table(path, encoding=encoding).g.tolist() == labels * 15
    assert read_table(path, columns="x").x.tolist() == list(range(30))
    with pytest.warns(CausalDoseWarning, match="--encoding"):
        assert read_table(path).g.tolist() == labels * 15


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=20), st.sampled_from(".,"))
def test_floats_round_trip_exactly(tmp_path_factory, values, decimal):
    values = [0.5, *values]
    path = tmp_path_factory.getbasetemp() / "floats.csv"
    path.write_text("x;i\n" + "".join(f"{x!r};1\n".replace(".", decimal) for x in values))
    assert read_table(path).x.to_numpy().tobytes() == np.array(values).tobytes()


@pytest.mark.parametrize(
    ("content", "value"),
    [("a;b\n1.234;2\n850;3\n", "1.234"), ('a,b\n"1,234",2\n850,3\n', "1,234")],
)
def test_ambiguous_numbers_need_an_option_unless_unused(save, content, value):
    path = save(content)
    with pytest.raises(DataError, match=f"Line 2 has '{value}' in 'a'.*--decimal"):
        read_table(path)
    assert read_table(path, decimal=value[1]).a.tolist() == [1.234, 850]
    assert read_table(path, thousands=value[1]).a.tolist() == [1234, 850]
    assert read_table(path, columns="b").b.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("a,b\n1.234,2\n850,3\n", [1.234, 850]),
        ("a\tb\n1.234\t2\n5.000\t3\n", [1.234, 5]),
        ("a;b\n1.234;2,5\n850;3\n", [1234, 850]),
        ("a;b\n1.234;2.5\n850;3\n", [1.234, 850]),
        ('a,b\n"1,2",2.5\n"2,3",3\n', ["1,2", "2,3"]),
        ("a,b\n1_2,1\n12,2\n", ["1_2", 12]),
        ("a,b\n9007199254740993,1\n5,2\n", ["9007199254740993", "5"]),
        ("a,b\nNone,1\nsome,2\n", ["None", "some"]),
        ("a\n1\n2.5\n", [1, 2.5]),
        ("a,b\n" + "Good,1\n" * 3 + "Average,2\n", ["Good"] * 3 + ["Average"]),
        ("a,b\nx\x1ey,1\nz,2\n", ["x y", "z"]),
    ],
)
def test_cells_are_read_in_the_light_of_the_whole_file(save, content, values):
    assert read_table(save(content), columns="a").a.tolist() == values


def test_commas_in_names_do_not_hide_semicolons(save):
    frame = read_table(save("Weight, kg;Dose, mg\n1,5;2,5\n3,5;4,5\n"))
    assert frame.to_dict("list") == {"Weight, kg": [1.5, 3.5], "Dose, mg": [2.5, 4.5]}


def test_na_values(save):
    path = save("x,g\n-99.0,NA\n1,EU\nrefused,refused\nNA,EU\n")
    frame = read_table(path, na_values=[-99, "Refused"])
    assert_array_equal(frame.x, [np.nan, 1, np.nan, np.nan])
    assert frame.g.isna().tolist() == [True, False, True, False]
    assert read_table(path, na_values=[]).g.tolist() == ["NA", "EU", "refused", "EU"]


def test_header_row_and_delimiter_override_detection(save):
    frame = read_table(save("note\n2019~2020\n1~2\n"), header_row=2, delimiter="~")
    assert frame.to_dict("list") == {"2019": [1], "2020": [2]}


def test_junk_in_unused_columns_is_ignored(save):
    extra = [["x", "x", "y"]] + [["1.5", "oops", "1,5" if i else "2.5"] for i in range(N)]
    path = save(text([row + more for row, more in zip(rows(), extra, strict=True)], delimiter=";"))
    assert_right_values(read_table(path, columns=NAMES))


def test_a_stray_word_is_reported_at_its_line(save):
    table = rows(decimal=",")
    table[1][3], table[20][0] = "two\nlines", "high"
    frame = read_table(save("Title\n\n" + text(table, delimiter=";")))
    with pytest.raises(DataError, match="'dose' has the text 'high' in line 24 of the file"):
        prepare(frame[frame.income > 2000], **ROLES)


def test_a_long_file_is_checked_to_its_end(save):
    body = "a,b\n" + "".join(f"{i},{i}.5\n" for i in range(25_000))
    frame = read_table(save(body))
    assert_array_equal(frame.b, np.arange(25_000) + 0.5)
    assert_array_equal(frame.index, np.arange(25_000) + 2)
    with pytest.raises(DataError, match="Line 25002 has 1 field but"):
        read_table(save(body + "25000"))


@pytest.mark.parametrize("note", ["x" * 140_000, "a, b\n" * 40_000 + "c"], ids=["word", "lines"])
def test_a_long_cell_is_read_and_the_csv_module_keeps_its_limit(save, note):
    before = csv.field_size_limit()
    frame = read_table(save(text([["x", "note"], [1, note], [2, "ok"]])))
    assert frame.to_dict("list") == {"x": [1, 2], "note": [note, "ok"]}
    assert csv.field_size_limit() == before < len(note)


REFUSALS = {
    "is empty": b"",
    "It is empty": "\n , \n",
    "no data below line 1": LINES[0],
    "data rather than column names": "".join(LINES[1:]),
    "Line 9 has 4 fields but the header has 5": with_line(9, "1,0,5,north"),
    "Line 9 has 6 fields": with_line(9, "1,0,5,south, east,30"),
    "Line 8 has 6 fields": with_line(8, "1,5,0,5,north,"),
    "Line 2 has 3 fields": "a,b\n1,5,2\n1,25,3\n",
    "Line 31 has 2 fields": with_line(31, "2.625,0"),
    "Line 31 opens a quotation mark": with_line(31, '1,0,5,north,"3'),
    "Line 9 opens a quotation mark": with_line(9, '1,0,5,"north,30'),
    "2 columns are named 'age'": with_line(1, "dose,died,age,region,age "),
    "Line 2 holds units": LINES[0] + "mg,,EUR,,years\n" + "".join(LINES[1:]),
    "Line 32 holds the totals": text() + f"{sum(DOSE)},10,{sum(INCOME)},,\n",
    "Line 4 has '1.234'": "a;b\n;1\n;2\n1.234;3\n",
    "Line 3 has '2.5' in 'a'.*decimal comma": "a;b\n1,5;1\n2.5;2\n",
    "Line 2 has '1.234'": 'a,b\n1.234,"1,2"\n2.345,"2,3"\n',
    "not text": np.random.default_rng(0).bytes(2000),
    "It is not text": bytes(2000),
    "Line 3 opens a quotation mark": 'a,b\n1,2\n3,"4\n' + "5,6\n" * 40_000,
    "Line 31 has the bytes.*cut short": text().encode("utf-16")[:-1],
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_files_are_refused(save, message):
    with pytest.raises(DataError, match=f"data.csv.*{message}"):
        read_table(save(REFUSALS[message]))


def test_bad_paths_and_names_are_refused(save):
    path = save(text())
    with pytest.raises(DataError, match="folder"):
        read_table(path.parent)
    with pytest.raises(DataError, match=r"no such file. Did you mean 'data\.csv'"):
        read_table(path.with_name("date.csv"))
    with pytest.raises(DataError, match="Did you mean 'dose'"):
        read_table(path, columns=["died", "doze"])
    with pytest.raises(DataError, match="that line is empty"):
        read_table(path, header_row=99)


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "klingon"},
        {"delimiter": ";;"},
        {"decimal": ";"},
        {"thousands": ",", "decimal": ","},
        {"header_row": 0},
        {"sheet": "Data"},
        {"columns": []},
    ],
)
def test_bad_options_are_refused(save, options):
    with pytest.raises(OptionError, match=next(iter(options))):
        read_table(save(text()), **options)


STORED = [NAMES, *TABLE.to_numpy().tolist()]


@pytest.mark.parametrize("columns", [None, NAMES], ids=["all", "named"])
@pytest.mark.parametrize(
    "sheets",
    [
        {"Data": STORED},
        {"Data": [["Title"], [], *([None, *row] for row in STORED)]},
        {"Notes": [["About"], NAMES], "Data": STORED, "Empty": []},
        {"Data": rows(decimal=",", thousands=".", gap="NA")},
        {"Data": [*STORED[:9], *rows(decimal=",")[9:]]},
        {"Data": [NAMES, *([row[0], bool(row[1]), *row[2:]] for row in STORED[1:])]},
    ],
    ids=["clean", "offset", "later sheet", "numbers as text", "some as text", "booleans"],
)
def test_workbooks_give_the_right_values(workbook, sheets, columns):
    assert_right_values(read_table(workbook(**sheets), columns=columns))


def test_two_likely_sheets_need_a_choice(workbook):
    path = workbook(Old=STORED[:-1], New=STORED)
    with pytest.raises(DataError, match=r"'Old', 'New'.*--sheet"):
        read_table(path)
    with pytest.raises(DataError, match="Did you mean 'New'"):
        read_table(path, sheet="Neww")
    for sheet in ["new", 2, "2"]:
        assert_right_values(read_table(path, sheet=sheet))
    with pytest.raises(DataError, match="'age' is missing in row 6 of the file"):
        prepare(read_table(path, sheet=2), **ROLES)


def test_stored_numbers_say_nothing_about_typed_ones(workbook):
    with pytest.raises(DataError, match="Row 2 has '1,234'"):
        read_table(workbook(Data=[["a", "b"], ["1,234", 0.5], ["2,345", 1.5]]))


def write(frame, path, **options):
    if path.suffix == ".xlsx":
        frame.to_excel(path, index=False)
    elif path.suffix in (".parquet", ".feather"):
        pytest.importorskip("pyarrow")
        getattr(frame, f"to_{path.suffix[1:]}")(path)
    else:
        writer = {".dta": "write_dta", ".sav": "write_sav", ".xpt": "write_xport"}[path.suffix]
        getattr(pytest.importorskip("pyreadstat"), writer)(frame, str(path), **options)
    return path


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet", ".feather", ".dta", ".sav", ".xpt"])
def test_each_format_is_known_by_content_and_refused_when_cut(tmp_path, save, suffix):
    content = write(TABLE, tmp_path / f"data{suffix}").read_bytes()
    assert_right_values(read_table(save(content, "unnamed")))
    assert list(read_table(save(content), columns=["AGE", "dose"])) == ["dose", "age"]
    for size in (30, len(content) * 3 // 4 + 1):
        with pytest.raises(DataError, match="cut short"):
            read_table(save(content[:size], f"cut{suffix}"))


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_fully_labelled_codes_are_categories(tmp_path, suffix):
    table = TABLE.assign(region=[3, 1, 2] * (N // 3), age=TABLE.age.fillna(-9))
    labels = {"region": {1: "N", 2: "S", 3: "I"}, "died": {0: "no", 1: "yes"}, "age": {-9: "?"}}
    path = write(table, tmp_path / f"data{suffix}", variable_value_labels=labels)
    assert_right_values(read_table(path, na_values=-9))
    with pytest.raises(DataError, match="row 5 of the file"):
        prepare(read_table(path, na_values=-9), **ROLES)


@pytest.mark.parametrize("name", ["data.parquet", "data.feather"])
def test_a_named_index_and_long_integers_are_kept(tmp_path, name):
    ids = pd.array([None, *range(2**60, 2**60 + N - 1)], dtype="Int64")
    frame = read_table(write(TABLE.assign(id=ids).set_index("dose"), tmp_path / name))
    assert_right_values(frame)
    assert frame.id.nunique() == N - 1


@pytest.mark.parametrize(
    ("start", "module", "package"),
    [
        (b"<stata_dta>", "pyreadstat", "pyreadstat"),
        (b"RDX3\nX\n", "rdata.parser", "rdata"),
        (b"\xd0\xcf\x11\xe0", "python_calamine", "python-calamine"),
        (b"ARROW1\0", "pyarrow", "pyarrow"),
        (b"\x28\xb5\x2f\xfd", "pyarrow", "pyarrow"),
    ],
)
def test_a_missing_library_is_named(save, monkeypatch, start, module, package):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(CausalDoseError, match=f"pip install {package}$"):
        read_table(save(start))


def test_importing_the_reader_loads_no_heavy_library():
    code = (
        "import sys, causaldose.tables.read; assert not {'pandas', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@needs_public_data
@pytest.mark.parametrize("name", ["blood_lead", "job_corps", "pm25_counties"])
def test_public_data_agree_with_polars(name):
    path = FOLDER / f"{name}.csv"
    expected = pl.read_csv(path, infer_schema_length=None).to_dict(as_series=False)
    expected.pop("", None)
    assert read_table(path).to_dict("list") == expected
