"""Read tables as people save them, and refuse those that could be read in two ways."""

from pyomo_stepcvx.tables._arguments import add_table_options, table_file, table_options
from pyomo_stepcvx.tables._read import read_labelled, read_table

__all__ = ["add_table_options", "read_labelled", "read_table", "table_file", "table_options"]
