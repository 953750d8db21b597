"""Users' tables, in and out, for the command line: messages here name its flags.

`read_tables` turns a file into a `Table` of cells. `choose_samples` gives each column a role and
turns the cells into numbers. Whatever either leaves out is logged as a warning.
"""

from asx_jax._text.cells import to_text
from asx_jax.cli._tables._columns import Roles
from asx_jax.cli._tables._read import read_tables
from asx_jax.cli._tables._samples import Samples, choose_samples
from asx_jax.cli._tables._table import Layout, Table
from asx_jax.cli._tables._unpack import STANDARD_INPUT
from asx_jax.cli._tables._write import check_format, write_table

__all__ = [
    "STANDARD_INPUT",
    "Layout",
    "Roles",
    "Samples",
    "Table",
    "check_format",
    "choose_samples",
    "read_tables",
    "to_text",
    "write_table",
]
