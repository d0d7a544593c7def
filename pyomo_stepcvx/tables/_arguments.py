"""The readers' options on a command line."""

import argparse
import os
from typing import Any


def add_table_options(parser: argparse.ArgumentParser) -> None:
    """Add `--ignore`, `--encoding`, `--delimiter`, `--decimal` and `--header` to a parser."""
    group = parser.add_argument_group("reading the table")
    group.add_argument(
        "--ignore",
        action="extend",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="columns to leave out, by name or position (from 0)",
    )
    group.add_argument("--encoding", help="such as cp1251 (default: detected)")
    group.add_argument("--delimiter", help="one character, tab or space (default: detected)")
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',' (default: detected)"
    )
    group.add_argument(
        "--header",
        type=_header,
        metavar="LINE",
        help="the line of the column names (from 1), or false for none (default: detected)",
    )


def table_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """What `add_table_options` parsed, as keywords for `read_table` or `read_labelled`."""
    names = ("ignore", "encoding", "delimiter", "decimal", "header")
    return {name: getattr(arguments, name) for name in names}


def table_file(arguments: argparse.Namespace, name: str) -> str | None:
    """The optional positional argument `name`, even if it was written after `--ignore`.

    argparse gives every word of `--ignore id loans.csv` to `--ignore`. If no other file was
    given, a word that is or looks like a path is moved from there to `name`.
    """
    if getattr(arguments, name) is None and arguments.ignore:
        files = [word for word in arguments.ignore if os.path.isfile(word)]
        files = files or [word for word in arguments.ignore[1:] if "." in word or os.sep in word]
        if files:
            arguments.ignore.remove(files[-1])
            setattr(arguments, name, files[-1])
    return getattr(arguments, name)


def _header(text: str) -> int | bool:
    words = {"false": False, "no": False, "none": False, "true": True, "yes": True}
    if text.lower() in words:
        return words[text.lower()]
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a line number or false, not {text!r}")
    return int(text)
