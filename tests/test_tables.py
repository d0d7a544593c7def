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
from pyomo_stepcvx.tables import (
    add_table_options,
    read_labelled,
    read_table,
    table_file,
    table_options,
)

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
    "label spelling": CLEAN.replace("20,good", "20, good. "),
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
        (["+", "-", "None", "None.", "-", "+"], ["+", "-", "None", "None", "-", "+"]),
        (["not  ok", "not ok", "not ok"], ["not ok"] * 3),
        (["True", "False", "True", "False"], ["True", "False", "True", "False"]),
    ],
)
def test_spellings_of_a_label_are_one_class(save, written, labels):
    _, y = read_labelled(save("a,b\n" + "".join(f"0.5,{label}\n" for label in written)))
    assert list(map(repr, y)) == list(map(repr, labels))


def test_labels_that_differ_in_case_are_merged_aloud_or_kept_apart(save):
    genotypes = ["Aa", "AA", "aa", "AA", "Aa", "aa", "AA"]
    path = save("a,b\n" + "".join(f"0.5,{label}\n" for label in genotypes))
    with pytest.warns(ModelWarning, match="'AA', 'Aa', 'aa' in column 'b' .*merge_spellings"):
        assert set(read_labelled(path)[1]) == {"AA"}
    assert read_labelled(path, merge_spellings=False)[1].tolist() == genotypes


def test_true_and_false_are_numbers_where_numbers_are_asked_for(save):
    path = save("a,b,c,label\n1.5,True,FALSE,0\n2.5,False,true,0\n")
    expected = {"a": [1.5, 2.5], "b": [1, 0], "c": [0, 1]}
    assert read_labelled(path)[0].to_dict("list") == expected
    assert read_table(path, numeric=True, ignore="label").to_dict("list") == expected
    assert read_table(path)["c"].tolist() == ["FALSE", "true"]


def test_categories_become_indicators_and_gaps_can_be_kept(save):
    path = save("colour,doors,label\nred,3,x\nblue,5,x\n?,3,x\nred,,x\nred,5,\n")
    with pytest.raises(ModelError, match=r"column 'colour': 'red' .*option categorical"):
        read_labelled(path)
    with pytest.warns(ModelWarning, match=r"dropped 1 of 5 rows .*line 6"):
        X, _ = read_labelled(path, categorical=True, keep_incomplete=True)
    expected = {"colour=blue": [0, 1, -1, 0], "colour=red": [1, 0, -1, 1], "doors": [3, 5, 3, -1]}
    assert X.fillna(-1).to_dict("list") == expected
    table = read_table(path, categorical="doors", keep_incomplete=True)
    assert list(table) == ["colour", "doors=3", "doors=5", "label"]
    assert table.isna().sum().tolist() == [1, 1, 1, 1]


def test_names_are_not_encoded_as_categories(save):
    path = save("id,a\n" + "".join(f"n{i},{i}.5\n" for i in range(30)))
    with pytest.raises(ModelError, match=r"'id' has 30 different values.*option ignore"):
        read_table(path, categorical=True)


def test_labels_in_another_column_are_suggested(save):
    with pytest.raises(ModelError, match=r"column 'status'.*last column, 'b'.*option label"):
        read_labelled(save("status,a,b\nx,1.5,2\ny,2.5,3\n"))


def test_a_workbook_reads_as_its_sheet(tmp_path):
    path, table = tmp_path / "book.xlsx", pd.read_csv(io.StringIO(CLEAN))
    with pd.ExcelWriter(path) as book:
        table.to_excel(book, sheet_name="loans", index=False, startrow=2, startcol=1)
        table.replace(47, "x").to_excel(book, sheet_name="draft", index=False, startrow=2)
    with pytest.warns(ModelWarning, match="'loans', the largest of .*draft"):
        assert_clean(read_labelled(path))
    with pytest.raises(ModelError, match="line 6, column 'age': 'x'"):
        read_labelled(path, sheet="draft")
    with pytest.raises(ModelError, match=r"'other' not found.*option sheet"):
        read_labelled(path, sheet="other")


ARFF = """% Loans
@RELATION loans
@attribute größe numeric
@attribute age integer
@attribute class {good,bad,mäßig}
@data
"""


def test_arff(save):
    assert_clean(read_labelled(save(ARFF + BODY)))
    with pytest.warns(ModelWarning, match=r"dropped 2 of 4 rows .*lines 8, 11"):
        _, y = read_labelled(save(ARFF + "1,2,mäßig\n?,2,bad\n\n3,4,mäßig\n1,2,?\n"))
    assert y.tolist() == ["mäßig"] * 2


WEKA = r"""@relation 'a b' % made by hand
  @attribute 'the age'	REAL [0, 99]
@attribute "job, now"{ 'no job' , "it\'s" ,x}
@attribute note string
@attribute day date "yyyyMMdd"

@attribute class { a, b } % last
@data
 1 , 'no job' , 'x, {y} %' , 20240105 , a % first
2	"it's"	word	?	b
{0 3, 1 x, 4 b}
{ }
"""


def test_arff_as_weka_accepts_it(save):
    X, y = read_labelled(save(WEKA), ignore=["note", "day"], categorical=True)
    assert list(X) == ["the age", "job, now=it's", "job, now=no job", "job, now=x"]
    assert X.to_numpy().tolist() == [[1, 0, 1, 0], [2, 1, 0, 0], [3, 0, 0, 1], [0, 0, 1, 0]]
    assert y.tolist() == list("abba")
    first = read_table(save(WEKA), keep_incomplete=True).iloc[0]
    assert (first["note"], first["day"]) == ("x, {y} %", "2024-01-05 00:00:00")


def test_a_relational_attribute_can_be_ignored(save):
    text = ARFF.replace("@data", "@attribute bag relational\n@attribute f real\n@end bag\n@data")
    assert_clean(read_labelled(save(text + BODY.replace("\n", ',"1\\n2"\n')), ignore="bag"))


def test_arff_with_weights_or_unquoted_blanks(save):
    text = ARFF.replace("good", "very good") + BODY.replace("good", "very good")
    with pytest.warns(ModelWarning, match="weights of 1 row"):
        _, y = read_labelled(save(text.replace("31,bad", "31,bad,{5}")))
    assert y.tolist()[:2] == ["very good", "bad"]


@pytest.mark.parametrize(
    "row", ["1,2", "1,,good", "1,2,3,good", "1,2,god", "x,2,bad", "{3 1}", "{0"]
)
def test_a_bad_arff_row_is_named(save, row):
    with pytest.raises(ModelError, match="line 12"):
        read_labelled(save(ARFF + BODY + row))


def test_nominal_codes_are_no_scale(save):
    path = save(ARFF.replace("age integer", "age {18,20,31,47,52}") + BODY)
    assert read_labelled(path, categorical=True)[0].shape == (5, 6)
    assert_clean(read_labelled(path, categorical=[]))
    with pytest.warns(ModelWarning, match=r"nominal.*'age'.*categorical"):
        assert_clean(read_labelled(path))


def test_categories_that_resemble_numbers(save):
    def read(*values):
        rows = (f"{i},{value},{'ab'[i % 2]}\n" for i, value in enumerate(4 * values))
        return read_labelled(save("n,kind,class\n" + "".join(rows)), categorical=True)[0]

    assert read("<100", "<100", "unknown").shape == (12, 3)
    with pytest.warns(ModelWarning, match="'kind' for categories.*'more'"):
        assert read("2", "4", "more").shape == (12, 4)
    for values in (["$5", "$7"], [*map(str, range(20)), "unknown"]):
        with pytest.raises(ModelError, match="is not a number"):
            read(*values)


def test_a_header_that_recurs_in_its_columns_is_doubted(save):
    path = save("red,big,yes\nblue,small,no\n" * 3)
    with pytest.warns(ModelWarning, match="recur.*header to False"):
        assert len(read_labelled(path, categorical=True)[0]) == 5
    assert len(read_labelled(path, categorical=True, header=False)[0]) == 6
    assert len(read_labelled(save("x,y\n" + "red,y\nblue,n\n" * 2), categorical=True)[0]) == 4


def test_libsvm(save):
    X, y = read_labelled(save("# two classes\n+1 1:0.7 3:1e-2\n-1 2:5\n-1\n+1 3:-1 # last\n"))
    assert X.to_numpy().tolist() == [[0.7, 0, 0.01], [0, 5, 0], [0, 0, 0], [0, 0, -1]]
    assert y.tolist() == [1, -1, -1, 1]
    with pytest.raises(ModelError, match="cannot be read as LIBSVM"):
        read_labelled(save("1 1:2\n1 3:1 2:1\n"))
    with pytest.raises(ModelError, match=r"too large.*load_svmlight_file"):
        read_labelled(save("1 1:2\n1 900000000:1\n"))


@pytest.mark.parametrize(
    ("last", "outcome"),
    [
        ("2,5;1,5", [2.5, 1.5]),
        ("2,5;1.250,5", [2.5, 1250.5]),
        ("2.5;1", "decimal comma, but '2.5' .line 302"),
        ("2,5;1.234", "line 302, column 'b': '1.234' could"),
        ("2,5", "line 302: this row has 1"),
        ("2,5;1;7", "line 302: this row has 3"),
        ("2,5;inf", "line 302, column 'b': 'inf' is infinite"),
    ],
)
def test_rows_far_below_those_that_set_the_layout_are_checked_too(save, last, outcome):
    path = save("a;b\n" + "0,5;7\n" * 300 + last)
    if isinstance(outcome, str):
        with pytest.raises(ModelError, match=outcome):
            read_table(path)
    else:
        assert read_table(path).iloc[-1].tolist() == outcome


@pytest.mark.parametrize(
    ("line", "ignored", "found"),
    [
        ("--ignore id FILE", ["id"], "FILE"),
        ("FILE --ignore id a.b", ["id", "a.b"], "FILE"),
        ("--ignore id absent.csv", ["id"], "absent.csv"),
        ("--ignore id age", ["id", "age"], None),
    ],
)
def test_ignore_gives_back_the_file(save, line, ignored, found):
    parser, path = argparse.ArgumentParser(), str(save(CLEAN))
    parser.add_argument("csv", nargs="?")
    add_table_options(parser)
    arguments = parser.parse_args([path if word == "FILE" else word for word in line.split()])
    assert table_file(arguments, "csv") == (path if found == "FILE" else found)
    assert table_options(arguments)["ignore"] == ignored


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
