"""The commands and their flags. A flag that is not given leaves the library's own default."""

import argparse
import importlib.metadata
from pathlib import Path
from typing import Any

from asx_jax.cli import _pose, _values

_TABLE = "CSV, TSV, whitespace-separated text, .xlsx, .npy, .npz or .mat"
_MODEL = "a file from `asx-jax fit` or asx_jax.save"


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="asx-jax",
        description="Model data as a mixture of simplices. New here? Try `asx-jax demo`.",
        epilog="`asx-jax COMMAND --help` lists a command's flags.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {_version()}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, add_arguments, summary in [
        ("fit", _fit, "learn a model from a table, or with --label a classifier"),
        ("project", _project, "write each row's simplex, weights and error, or its class"),
        ("sample", _sample, "draw new rows from a model"),
        ("info", _info, "check a saved file, and describe it"),
        ("demo", _demo, "fit a torus, print what was learned, and draw it"),
    ]:
        description = summary[0].upper() + summary[1:] + "."
        add_arguments(
            commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        )
    _pose.add_commands(commands)
    return parser


def _version() -> str:
    try:
        return importlib.metadata.version("asx-jax")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE -o MODEL [options]"
    parser.add_argument("file", type=Path, metavar="FILE", help=_TABLE)
    _output(parser, "MODEL", "the file to write", required=True)
    _seed(parser)

    model = parser.add_argument_group("the model")
    bases = "how many, for each class if there are classes (default: the rows' square root, to 100)"
    model.add_argument("-p", "--bases", type=_values.count, metavar="N", help=bases)
    model.add_argument(
        "--sphere",
        choices=("center", "normalize", "stereographic"),
        default="center",
        help="the map to the unit sphere (default: center); stereographic keeps a shape's topology",
    )
    _option(model, "--radius R", _values.positive, "scales the hull of the bases (default: 1)")
    model.add_argument("--no-prune", action="store_true", help="keep every activated simplex")
    _option(model, "--max-simplices N", _values.count, "prune to at most this many")
    _option(model, "--simplex-penalty X", _values.non_negative, "pruning's cost for a simplex")
    _option(model, "--dimension-penalty X", _values.non_negative, "and for each of its dimensions")
    model.add_argument("--float64", action="store_true", help="compute and save in float64")

    run = parser.add_argument_group("training")
    _option(run, "--batch-size N", _values.count, "rows in a training step")
    _option(run, "--max-steps N", _values.count, "stop after this many steps")
    _option(run, "--tolerance X", _values.non_negative, "stop once the loss falls by less")
    _option(run, "--max-rows N", _values.count, "learn bases and simplices on a sample this large")
    _option(run, "--checkpoint FILE", Path, "save training there as it goes, and resume from it")

    classes = parser.add_argument_group("a classifier")
    _option(classes, "--label COLUMN", str, "the classes: a column, one-hot columns, or an array")
    classes.add_argument(
        "--whole-hull", action="store_true", help="describe a class by the whole hull of its bases"
    )
    _option(classes, "--ensemble-size N", _values.count, "complexes for each class (default: 1)")
    _table(parser)


def _project(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL FILE [-o OUT] [options]"
    parser.add_argument("model", type=Path, metavar="MODEL", help=_MODEL)
    parser.add_argument("file", type=Path, metavar="FILE", help=_TABLE)
    _output(parser, "OUT", "a .csv, .tsv, .xlsx or .npz file (default: print CSV)")
    parser.add_argument("--reconstruct", action="store_true", help="add the reconstructed rows")
    _option(parser, "--label COLUMN", str, "the true classes: copy them, and report the accuracy")
    _table(parser)


def _sample(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help=_MODEL)
    parser.add_argument(
        "-n", "--rows", type=_values.count, default=100, metavar="N", help="how many (default: 100)"
    )
    _output(parser, "OUT", "a .csv, .tsv, .xlsx, .npy or .npz file (default: print CSV)")
    _seed(parser)


def _info(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help=f"{_MODEL}, or a checkpoint")


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("subject", nargs="?", choices=("torus", "pose"), help="(default: torus)")
    picture = "where to draw, with the plot extra (default: asx-jax-demo.png, or .gif for pose)"
    _output(parser, "PICTURE", picture)
    _seed(parser)


def _table(parser: argparse.ArgumentParser) -> None:
    roles = parser.add_argument_group(
        "columns",
        "COLUMNS are names, numbers from 1, ranges such as 2-5 or 3-, or last, joined by commas.",
    )
    for flag, text in [
        ("--columns", "use only these as features"),
        ("--ignore", "leave these out"),
        ("--id", "these name the rows; project copies them"),
    ]:
        roles.add_argument(flag, action="append", default=[], metavar="COLUMNS", help=text)

    layout = parser.add_argument_group("the file", "Each is detected where the file is clear.")
    layout.add_argument("--samples-in", choices=("rows", "columns"), help="which way samples lie")
    _option(layout, "--header ROW", _values.header, "the row of the names, from 1; or none")
    _option(layout, "--skip ROWS", _values.rows, "rows to pass over, as in 1-3,90", action="extend")
    layout.add_argument(
        "--skip-incomplete",
        action="store_true",
        help="leave out rows that lack a value, and say so",
    )
    _option(layout, "--delimiter D", _values.delimiter, "comma, semicolon, tab, space, or another")
    _option(layout, "--decimal MARK", _values.decimal, "point or comma")
    _option(layout, "--encoding NAME", str, "of text that is not Unicode, such as cp1252")
    _option(layout, "--sheet NAME", str, "the sheet of a workbook, by name or number")
    _option(layout, "--array NAME", str, "the array of an .npz or .mat file")
    layout.add_argument(
        "--stream", action="store_true", help="read text or .npy in pieces, in bounded memory"
    )


def _output(parser: argparse.ArgumentParser, metavar: str, text: str, **options: Any) -> None:
    parser.add_argument("-o", "--output", type=Path, metavar=metavar, help=text, **options)


def _seed(parser: argparse.ArgumentParser) -> None:
    _option(parser, "--seed N", _values.seed, "of the random key (default: 0)", default=0)


def _option(group: Any, usage: str, convert: Any, text: str, **options: Any) -> None:
    flag, metavar = usage.split()
    group.add_argument(flag, type=convert, metavar=metavar, help=text, **options)
