"""Tables, and their places in the manual."""

import csv
import re
import textwrap
from pathlib import Path

_PLACE = re.compile(r"(<!-- measured: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def published(table):
    """A table of the paper: the cells of each row, by its two labels."""
    lines = Path(__file__).with_name("published.csv").read_text(encoding="utf-8").splitlines()
    rows = csv.reader(line for line in lines if not line.startswith("#"))
    return {(row[1], row[2]): row[3:] for row in rows if row[0] == str(table)}


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def section(*parts):
    wrapped = (part if part.startswith("|") else textwrap.fill(part, 100) for part in parts)
    return "\n\n".join(wrapped)


def beside(labels, ours, paper):
    return [*labels, *(f"{a} ({b})" if b else a for a, b in zip(ours, paper, strict=True))]


def mean(values, digits=1):
    return f"{values.mean():.{digits}f}" if values.notna().any() else "-"


def spread(values):
    return mean(values) + (f" ± {values.std():.1f}" if values.count() > 1 else "")


def listed(values):
    return ", ".join(v if isinstance(v, str) else f"{v:g}" for v in sorted(set(values.dropna())))


def rewrite(page, sections):
    """Put each section between its `<!-- measured: name -->` and `<!-- end -->`, if it has them."""

    def filled(place):
        return (
            f"{place[1]}\n{sections[place[2]]}\n\n{place[3]}" if place[2] in sections else place[0]
        )

    page.write_text(_PLACE.sub(filled, page.read_text("utf-8")), "utf-8")
