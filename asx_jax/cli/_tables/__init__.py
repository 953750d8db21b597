"""Users' tables, in and out, for the command line: messages here name its flags.

`read_tables` turns a file into a `Table` of cells. `choose_samples` gives each column a role and
turns the cells into numbers. Whatever either leaves out is logged as a warning.
"""

from asx_jax.cli._tables._columns import Roles as Roles
from asx_jax.cli._tables._read import read_tables as read_tables
from asx_jax.cli._tables._samples import Samples as Samples
from asx_jax.cli._tables._samples import choose_samples as choose_samples
from asx_jax.cli._tables._table import Layout as Layout
from asx_jax.cli._tables._table import Table as Table
from asx_jax.cli._tables._unpack import STANDARD_INPUT as STANDARD_INPUT
from asx_jax.cli._tables._write import check_format as check_format
from asx_jax.cli._tables._write import unrepeated as unrepeated
from asx_jax.cli._tables._write import write_table as write_table
