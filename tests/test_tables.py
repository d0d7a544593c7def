import argparse
import csv
import gzip
import io
import warnings
import zipfile

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_stepcvx._model.errors import ModelError, ModelWarning
from pyomo_stepcvx.tables import add_table_options, read_labelled, read_table, table_options

pytestmark = pytest.mark.filterwarnings("error")

HEADER = "größe,age,label\n"
BODY = "1.5,20,good\n-2.25,31,bad\n3,47,good\n1250.5,18,bad\n0.125,52,good\n"
CLEAN = HEADER + BODY
FEATURES = [[1.5, 20], [-2.25, 31], [3, 47], [1250.5, 18], [0.125, 52]]
LABELS = ["good", "bad", "good", "bad", "good"]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
RETURNS = "Date,A,B,note\n2024-01-05,1.1%,-2 %, up \n2024-01-12,0,3.5%,\n2024-01-19,4%,1%,flat\n"


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def write(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def assert_clean(result, names=("größe", "age")):
    X, y = result
    expected = pd.DataFrame(FEATURES, columns=list(names), dtype=float)
    pd.testing.assert_frame_equal(X, expected, check_exact=True)
    assert y.tolist() == LABELS
    assert y.index.equals(X.index)


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "separate accents": CLEAN.replace("ö", "o\u0308"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands points": EUROPEAN.replace("1250", "1.250"),
    "thousands spaces": EUROPEAN.replace("1250", "1\u00a0250"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "blanks": CLEAN.replace(",", "   "),
    "space after": CLEAN.replace(",", ", "),
    "space before": CLEAN.replace(",", " ,"),
    "spaces round quotes": CLEAN.replace("1.5,", ' "1.5" ,'),
    "sep line": "sep=^\n" + CLEAN.replace(",", "^"),
    "title": "Loans, by age\n\n" + CLEAN,
    "padded title": "Loans;;\n;;\n" + EUROPEAN,
    "export details": "Source,Bank\nRows,5\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("bad\n", "bad\n  \n,,\n"),
    "trailing columns": CLEAN.replace("\n", ",,\n"),
    "trailing delimiter below the header": HEADER + BODY.replace("\n", ",\n"),
    "label spelling": CLEAN.replace("20,good", "20, GOOD. "),
    "number spelling": CLEAN.replace("-2.25", "\u2212225E-2").replace("20", "２０"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_file_as_people_save_it_reads_as_the_clean_one(save, content):
    assert_clean(read_labelled(save(content)))


@pytest.mark.parametrize("content", [BODY, BODY.encode("utf-8-sig"), EUROPEAN.split("\n", 1)[1]])
def test_no_row_is_lost_without_a_header(save, content):
    assert_clean(read_labelled(save(content)), ["x1", "x2"])


def test_whole_numbers_before_a_comma_and_a_space_are_not_decimals(save):
    X, y = read_labelled(save("a, b, c\n1, 2, 0\n3, 4, 0\n"))
    assert X.to_dict("list") == {"a": [1, 3], "b": [2, 4]}
    assert y.tolist() == [0, 0]


def test_a_guessed_code_page_is_announced(save):
    with pytest.warns(ModelWarning, match="line 1 is not UTF-8.*encoding"):
        assert_clean(read_labelled(save(CLEAN.encode("cp1252"))))
    cyrillic = CLEAN.replace("größe", "рост").encode("cp1251")
    assert_clean(read_labelled(save(cyrillic), encoding="cp1251"), ["рост", "age"])


def test_a_title_with_no_header_is_announced(save):
    with pytest.warns(ModelWarning, match="skipped line 1"):
        assert_clean(read_labelled(save("Loans\n" + BODY)), ["x1", "x2"])


def test_saved_row_numbers_are_no_feature(save):
    saved = pd.read_csv(io.StringIO(CLEAN)).to_csv()
    with pytest.warns(ModelWarning, match="left out the first column"):
        assert_clean(read_labelled(save(saved)))


@pytest.mark.parametrize("gap", ["", "?", "NA", " n/a ", "NaN", "#N/A"])
@pytest.mark.parametrize(("header", "lines"), [(HEADER, "2, 9"), ("\n", "2, 9"), ("", "1, 8")])
def test_dropped_rows_are_counted(save, gap, header, lines):
    path = save(f"{header}{gap},{gap},good\n{BODY}\n1,2,{gap}\n")
    with pytest.warns(ModelWarning, match=rf"dropped 2 of 7 rows .*\(lines {lines}\)") as caught:
        X, y = read_labelled(path)
    assert (X.to_numpy().tolist(), y.tolist()) == (FEATURES, LABELS)
    assert caught[0].filename == __file__


def workbook():
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    return buffer.getvalue()


REFUSED = {
    "file is empty": " \n,,\n",
    "no rows of data": HEADER,
    r"workbook \(.xlsx": workbook(),
    "gzip": gzip.compress(CLEAN.encode()),
    "binary file": bytes(range(256)),
    "line 7: binary data": CLEAN + "\0\0",
    "line 7: .*not valid utf-8": CLEAN.encode() + b"1,2,caf\xe9\n",
    "line 3: this row has 2 .*line 1 has 3": CLEAN.replace("31,", ""),
    "line 3: this row has 4": CLEAN.replace("-2.25", "-2,25"),
    "line 2: this row has 2": CLEAN.replace("20,", ""),
    "line 3: .*quotation mark": CLEAN.replace("31,bad", '31,"bad'),
    "line 4, column 'age': '4 7' is not a number": CLEAN.replace("47", "4 7"),
    "line 2, column 'age': '#DIV/0!'": CLEAN.replace("20", "#DIV/0!"),
    "'10²' is not a number": CLEAN.replace("47", "10²"),
    "line 8, column 'age': 'x'": CLEAN.replace("47,good", '47,"go\nod"') + "1,x,bad",
    "line 4, column 'age': '-Inf' is infinite": CLEAN.replace("47", "-Inf"),
    "'1e999' is infinite": CLEAN.replace("47", "1e999"),
    "line 4, column 'age': '1,234' could.*option decimal": CLEAN.replace("47", '"1,234"'),
    "'1.234' could": EUROPEAN.replace("47", "1.234"),
    "decimal comma, but '4.7'": EUROPEAN.replace("47", "4.7"),
    "among percentages": CLEAN.replace("47", "47%"),
    "lines 1, 2 could be the header": HEADER + "cm,years,\n" + BODY,
    "line 1: .*header or data": "2023,2024,label\n" + BODY,
    "line 7: 'Total' starts a summary": CLEAN + "Total,168,\n",
    "repeats the name 'age'": CLEAN.replace("größe", "age"),
    "position 1 .*no name": CLEAN.replace("age", ""),
    "all 2 rows .*column 'b'": "a,b,c\n1,,2\n3,,4\n",
}


@pytest.mark.parametrize("reader", [read_table, read_labelled])
@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_named(save, reader, message):
    with pytest.raises(ModelError, match=rf"data\.csv.*{message}"):
        reader(save(REFUSED[message]))


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(ModelError, match=f"{path.name}: cannot be opened"):
            read_table(path)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a;b\n1,234;5\n", {"decimal": ","}, {"a": [1.234], "b": [5]}),
        ("a;b\n1,234;5\n", {"decimal": "."}, {"a": [1234], "b": [5]}),
        ("a\n1,5\n2,5\n", {"decimal": ","}, {"a": [1.5, 2.5]}),
        ("1,5\n1,5\n", {"delimiter": ","}, {"x1": [1, 1], "x2": [5, 5]}),
        ("a b\n1 2\n", {"delimiter": "space"}, {"a": [1], "b": [2]}),
        ("0,1,2\n7,5,3\n", {"header": True}, {"0": [7], "1": [5], "2": [3]}),
        ("0,1,2\n7,5,3\n", {"header": False}, {"x1": [0, 7], "x2": [1, 5], "x3": [2, 3]}),
        ("a,b\n\nc,d\n1,2\n", {"header": 3}, {"c": [1], "d": [2]}),
        ("a,b\n$1,2\n$3,4\n", {"ignore": "A"}, {"b": [2, 4]}),
    ],
)
def test_an_option_settles_a_doubt(save, content, options, expected):
    with pytest.raises(ModelError):
        read_table(save(content))
    assert read_table(save(content), **options).to_dict("list") == expected


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("encoding", "ansi-ish"),
        ("delimiter", ";;"),
        ("decimal", ";"),
        ("decimal", ","),
        ("header", 0),
        ("ignore", ["height"]),
        ("ignore", [0, 1]),
        ("label", 3),
    ],
)
def test_a_bad_option_is_named(save, name, value):
    with pytest.raises(ModelError, match=name):
        read_labelled(save(CLEAN), **{name: value})


def test_text_is_stripped_and_percentages_are_fractions(save):
    with pytest.warns(ModelWarning, match=r"dropped 1 of 3 rows .*\(line 3\).*'note'"):
        table = read_table(save(RETURNS))
    assert table.to_dict("list") == {
        "Date": ["2024-01-05", "2024-01-19"],
        "A": [0.011, 0.04],
        "B": [-0.02, 0.01],
        "note": ["up", "flat"],
    }


def test_gaps_in_ignored_columns_drop_no_row(save):
    table = read_table(save(RETURNS), ignore=["date", -1], numeric=True)
    assert table.to_dict("list") == {"A": [0.011, 0, 0.04], "B": [-0.02, 0.035, 0.01]}
    with pytest.raises(ModelError, match=r"line 2, column 'Date'.*option ignore"):
        read_table(save(RETURNS), numeric=True)


@pytest.mark.parametrize(
    ("names", "label", "chosen"),
    [
        ("a,b,c", None, "c"),
        ("a,Class,c", None, "Class"),
        ("a,label,c", " A ", "a"),
        ("a,b,c", 0, "a"),
        ("a,b,c", "-2", "b"),
    ],
)
def test_the_label_column_is_found(save, names, label, chosen):
    X, y = read_labelled(save(f"{names}\n1,2,3\n1,2,3\n"), label)
    assert y.name == chosen
    assert y.tolist() == [names.split(",").index(chosen) + 1] * 2
    assert list(X) == [name for name in names.split(",") if name != chosen]


def test_a_doubtful_label_column_is_refused(save):
    path = save("a,class,target\n1,2,3\n")
    with pytest.raises(ModelError, match=r"'class' .* or 'target'"):
        read_labelled(path)
    with pytest.raises(ModelError, match="'class' is ignored"):
        read_labelled(path, "class", ignore="class")


@pytest.mark.parametrize(
    ("written", "labels"),
    [
        (["1", "1.0", "+1", "-1", "-1.00"], [1, 1, 1, -1, -1]),
        (["1", "1.0", "3+", "3+"], ["1", "1", "3+", "3+"]),
        (["+", "-", "None", "none", "-", "+"], ["+", "-", "None", "None", "-", "+"]),
        (["NOT  OK", "not ok", "not ok"], ["not ok"] * 3),
    ],
)
def test_spellings_of_a_label_are_one_class(save, written, labels):
    _, y = read_labelled(save("a,b\n" + "".join(f"0.5,{label}\n" for label in written)))
    assert list(map(repr, y)) == list(map(repr, labels))


def test_a_label_that_occurs_once_is_announced(save):
    with pytest.warns(ModelWarning, match=r"only once, such as 'godo' \(line 7\)"):
        read_labelled(save(CLEAN + "1,2,godo\n"))


def test_a_command_line_reaches_the_reader(save):
    parser = argparse.ArgumentParser()
    add_table_options(parser)
    assert_clean(read_labelled(save(CLEAN), **table_options(parser.parse_args([]))))
    line = "--ignore 0 x2 --encoding cp1251 --delimiter tab --decimal , --header false"
    options = table_options(parser.parse_args(line.split()))
    table = read_table(save("я\t1\t1,234\n".encode("cp1251")), **options)
    assert table.to_dict("list") == {"x3": [1.234]}


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), max_size=5),
    delimiter=st.sampled_from(",;\t| "),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    named=st.booleans(),
)
def test_floats_come_back_exactly(save, rows, delimiter, mark, encoding, named):
    rows = [(0.5, 1.5, 2.5), *rows]
    buffer = io.StringIO()
    cells = [[repr(value).replace(".", mark) for value in row] for row in rows]
    csv.writer(buffer, delimiter=delimiter).writerows([["a", "b", "c"]] * named + cells)
    table = read_table(save(buffer.getvalue().encode(encoding)))
    assert list(table.itertuples(index=False, name=None)) == rows


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.text('012a.,,;"?% \t\n\n', max_size=25))
def test_any_text_gives_a_complete_table_or_a_message(save, text):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)
            X, y = read_labelled(save(text))
    except ModelError as error:
        assert "data.csv" in str(error)
    else:
        assert len(X) == len(y) > 0
        assert X.notna().all(axis=None)
