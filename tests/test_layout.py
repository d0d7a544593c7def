"""The rules of docs/architecture.md, and that its diagram and tables are those of the code."""

import re
from collections import Counter
from pathlib import Path

import pyomo_stepcvx
from pyomo_stepcvx._numerics import tolerances

ROOT = Path(__file__).parent.parent
PACKAGE = Path(pyomo_stepcvx.__file__).parent
SOURCES = {path: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}


def repeated(names):
    return [name for name, count in Counter(names).items() if count > 1]


def test_no_file_or_class_name_occurs_twice():
    assert repeated(path.name for path in SOURCES) == ["__init__.py"]
    assert not repeated(re.findall(r"^class (\w+)", "\n".join(SOURCES.values()), re.MULTILINE))


def test_no_folder_is_crowded():
    assert max(Counter(path.parent for path in SOURCES).values()) <= 14


def test_tolerances_live_in_few_files():
    holders = [path.name for path, text in SOURCES.items() if re.search(r"\de-\d", text)]
    assert len(holders) <= 15, holders


def test_a_shared_constant_has_one_value():
    text = "\n".join(SOURCES.values())
    values = set(re.findall(r"^([A-Z][A-Z_]+) = (\d\S*)", text, re.MULTILINE))
    assert not repeated(name for name, _ in values)


def test_the_diagram_shows_the_layers_that_are_checked():
    checked = re.search(r"^layers = \[(.*?)\]", (ROOT / "pyproject.toml").read_text(), re.M | re.S)
    diagram = (ROOT / "docs/architecture.md").read_text("utf-8").split("```")[1]
    drawn = re.findall(r"^│ (\S+(?: \| \S+)?) ", diagram, re.MULTILINE)
    assert drawn == re.findall(r'"(.*?)"', checked[1])


def test_the_table_of_tolerances_is_true_and_whole():
    page = (ROOT / "docs/numerics.md").read_text("utf-8")
    listed = {name: float(x) for name, x in re.findall(r"^\| `([A-Z_]+)` \| (\S+) ", page, re.M)}
    assert listed == {name: x for name, x in vars(tolerances).items() if name.isupper()}
