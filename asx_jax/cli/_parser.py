"""The commands and their flags, and from what is typed after a flag to its value.

A flag that is not given leaves the library's own default.
"""

import contextlib
import math
import re
from argparse import ArgumentParser, ArgumentTypeError, _ActionsContainer
from collections.abc import Callable
from pathlib import Path
from typing import Any

import asx_jax

_Add = Callable[..., None]  # from `_adder`

_TABLE = "CSV or other text, .xlsx, Parquet, .npy, .npz or .mat, perhaps compressed; - for stdin"
_MODEL = "a file from `asx-jax fit` or asx_jax.save"
_SEED = "of the random key (default: 0)"
_ENCODING = "of text, such as cp1251 (default: detected)"
_OUTLIERS = "trust a cell that is far from the rest of its column, and do not set it aside"
_ROWS_OUT = "a .csv, .tsv, .xlsx, .parquet, .npy or .npz file (default: print CSV)"
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "pipe": "|"}
_DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_MILLIMETRES = {"m": 1000.0, "cm": 10.0, "mm": 1.0}
_HEIGHTS = (300, 2800)  # in millimetres; at most one unit puts a bare number in this range


def make_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="asx-jax",
        description="Model data as a mixture of simplices. New here? Try `asx-jax demo`.",
        epilog="`asx-jax COMMAND --help` lists a command's flags.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {asx_jax.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, (add_arguments, run, summary) in _COMMANDS.items():
        description = summary[0].upper() + summary[1:] + "."
        own = commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        own.set_defaults(run=run)
        add_arguments(own, add := _adder(own))
        add("--no-cache", bool, "neither use nor keep compiled programs (also: ASX_JAX_NO_CACHE=1)")
    return parser


def _fit(parser: ArgumentParser, add: _Add) -> None:
    parser.usage = "%(prog)s FILE -o MODEL [options]"
    add("file FILE", Path, _TABLE)
    add("-o --output MODEL", Path, "the file to write", required=True)
    add("--seed N", _as_seed, _SEED, default=0)

    add = _adder(parser.add_argument_group("the model"))
    bases = "how many, for each class if there are classes (default: the rows' square root, to 100)"
    add("-p --bases N", _as_count, bases, dest="num_bases")
    sphere = "the map to the unit sphere (default: center); stereographic keeps a shape's topology"
    add("--sphere", str, sphere, choices=("center", "normalize", "stereographic"))
    add("--radius R", _as_positive, "scales the hull of the bases (default: 1)")
    scaling = "divide each column by its standard deviation, for columns in different units"
    add("--standardize", bool, scaling)
    add("--nonnegative", bool, "keep the bases non-negative, for counts; with --sphere normalize")
    add("--keep-outliers", bool, _OUTLIERS)
    gaps = "learn from incomplete rows too, and save a density, which impute can use"
    add("--fill-gaps", bool, gaps)
    add("--no-prune", bool, "keep every activated simplex")
    add("--max-simplices N", _as_count, "prune to at most this many")
    add("--simplex-penalty X", _as_non_negative, "pruning's cost for a simplex")
    add("--dimension-penalty X", _as_non_negative, "and for each of its dimensions")
    add("--float64", bool, "compute and save in float64")

    tune = (
        "choose the number of bases, up to --bases (default: 12), by the held-out error; with "
        "--label, cross-validate the scaling, the sphere, the bases, the radius and the whole hull"
    )
    add("--tune", bool, tune)
    add("--curve PICTURE", Path, "for the curve of --tune (default: MODEL-tuning.png)")

    add = _adder(parser.add_argument_group("training"))
    add("--starts N", _as_count, "keep the best of this many starts", dest="num_starts")
    add("--batch-size N", _as_count, "rows in a training step")
    add("--max-steps N", _as_count, "stop after this many steps")
    add("--tolerance X", _as_non_negative, "stop once the loss falls by less")
    add("--max-rows N", _as_count, "learn bases and simplices on a sample this large")
    add("--checkpoint FILE", Path, "save training there as it goes, and resume from it")
    add("--no-held-out", bool, "skip the second fit, which measures the error on held-out rows")

    add = _adder(parser.add_argument_group("a classifier"))
    add("--label COLUMN", str, "the classes: a column, one-hot columns, or an array")
    add("--whole-hull", bool, "describe a class by the whole hull of its bases")
    add("--ensemble-size N", _as_count, "complexes for each class (default: 1)")
    _table(parser)


def _project(parser: ArgumentParser, add: _Add) -> None:
    parser.usage = "%(prog)s MODEL FILE [-o OUT] [options]"
    add("model MODEL", Path, _MODEL)
    add("file FILE", Path, _TABLE)
    add("-o --output OUT", Path, "a .csv, .tsv, .xlsx, .parquet or .npz file (default: print CSV)")
    add("--reconstruct", bool, "add the reconstructed rows")
    add("--basis-weights", bool, "add a weight for each basis: basis_0, basis_1, ...")
    add("--label COLUMN", str, "the true classes: copy them, and report the accuracy")
    _table(parser)


def _impute(parser: ArgumentParser, add: _Add) -> None:
    parser.usage = "%(prog)s FILE [-o FILLED] [options]"
    add("file FILE", Path, _TABLE)
    filled = "a .csv, .tsv, .xlsx, .parquet or .npy file (default: print CSV)"
    add("-o --output FILLED", Path, filled)
    categories = "columns of labels or codes, to use and to fill"
    add("--categories COLUMNS", str, categories, action="append", default=[])
    fill = (
        "valid (the default) is the posterior mean, moved to a value that the column can take; "
        "draw is a random draw, moved likewise; mean is the raw posterior mean"
    )
    add("--fill", str, fill, choices=("valid", "draw", "mean"), default="valid")
    add("--deviations", bool, "add each filled cell's standard deviation, in a column NAME_sd")
    add("--log-density", bool, "add each row's log density, which is low for an unusual row")
    add("--no-standardize", bool, "the columns share one unit, as pixels and spectra do")
    add("--keep-outliers", bool, _OUTLIERS)
    add("--float64", bool, "compute in float64")
    add("--model FILE", Path, "use this density from `fit --fill-gaps`, and learn none")
    add("--bases N", _as_count, "as for fit", dest="num_bases")
    add("--seed N", _as_seed, _SEED, default=0)
    _table(parser, whole=True)


def _bases(parser: ArgumentParser, add: _Add) -> None:
    add("model MODEL", Path, _MODEL)
    add("-o --output OUT", Path, _ROWS_OUT)


def _plot(parser: ArgumentParser, add: _Add) -> None:
    parser.usage = "%(prog)s MODEL [FILE] -o PICTURE [options]"
    add("model MODEL", Path, _MODEL)
    add("file FILE", Path, f"rows to draw: {_TABLE}", nargs="?")
    add("-o --output PICTURE", Path, "a .png, .pdf or .svg file", required=True)
    _table(parser)


def _sample(parser: ArgumentParser, add: _Add) -> None:
    add("model MODEL", Path, _MODEL)
    add("-n --rows N", _as_count, "how many (default: 100)", default=100)
    add("-o --output OUT", Path, _ROWS_OUT)
    add("--seed N", _as_seed, _SEED, default=0)


def _info(parser: ArgumentParser, add: _Add) -> None:
    add("model MODEL", Path, f"{_MODEL}, or a checkpoint")


def _demo(parser: ArgumentParser, add: _Add) -> None:
    add("subject", str, "(default: torus)", nargs="?", choices=("torus", "pose"))
    picture = "where to draw, with the plot extra (default: asx-jax-demo.png, or .gif for pose)"
    add("-o --output PICTURE", Path, picture)
    add("--seed N", _as_seed, _SEED, default=0)


def _lift(parser: ArgumentParser, add: _Add) -> None:
    parser.usage = "%(prog)s KEYPOINTS... -o MOTION [--animate GIF] [options]"
    keypoints = (
        "a file, or a folder of a file for each frame, from OpenPose, COCO, AlphaPose, MMPose, "
        "YOLO, DeepLabCut, SLEAP (its CSV), MediaPipe or NumPy, or a TRC file of pixels; with "
        "--calibration, one for each camera"
    )
    add("keypoints KEYPOINTS", Path, keypoints, nargs="+")
    motion = "a .npz, .csv, .trc or .bvh file to write; may be repeated"
    add("-o --output MOTION", Path, motion, action="append", default=[])
    add("--animate GIF", Path, "draw the input beside a turning 3D figure")
    axes = (
        "upright has y up; camera keeps the axes of the camera, or of the calibration "
        "(default: upright for .trc and .bvh only)"
    )
    add("--axes", str, axes, choices=("upright", "camera"))

    add = _adder(parser.add_argument_group("the clip"))
    add("--frame-rate --fps N", _as_positive, "frames a second (default: the file's, or 30)")
    size = "the video's, such as 1920x1080. One for all cameras, or one each"
    add("--image-size WxH,...", _as_sizes, size, default=[None])
    joints = "a layout such as body25b, or the joints' names joined by commas (default: detected)"
    add("--joints NAMES", _as_layout, joints)
    person = "a rank from 0, the most prominent; or id:NAME. One for all cameras, or one each"
    add("--person WHO,...", _as_people, person, default=[None])
    add("--view N", _as_index, "which camera of an array to take, from 0")
    add("--encoding NAME", str, _ENCODING)

    cameras = parser.add_argument_group("the cameras", "By default one, with a guessed lens.")
    add, add_lens = _adder(cameras), _adder(cameras.add_mutually_exclusive_group())
    add_lens("--focal-length PIXELS", _as_positive, "of the one camera")
    add_lens("--calibration TOML", Path, "as from Anipose or Pose2Sim")
    which = "the calibration's camera for each input (default: by the paths, or in order)"
    add("--cameras NAME,...", _as_names, which)
    scale = "the calibration's unit in the prior's: 1000 for metres (default: detected)"
    add("--calibration-scale X", _as_positive, scale)
    moving = (
        "a moving camera's pose in each frame: TUM or KITTI text, or .npy or .npz matrices, "
        "camera to world"
    )
    add("--camera-path FILE", Path, moving)
    path_scale = "the path's unit in the prior's (default: 1000, for metres)"
    add("--camera-path-scale X", _as_positive, path_scale)

    add = _adder(ground := parser.add_argument_group("the ground"))
    up = (
        "the vertical, in the axes of the calibration or the camera (x right, y down, z "
        "forward): --up=-y for a level, upright camera (default: estimated)"
    )
    add("--up AXIS|X,Y,Z", _as_direction, up)
    floor = "do not hold a person's planted feet still on a level floor"
    ground.add_argument("--no-floor", dest="floor", action="store_false", help=floor)

    add = _adder(parser.add_argument_group("the body"))
    add("--prior PRIOR", Path, "from fit-prior (default: a human's, in mm)")
    height = "the person's, such as 1.75m, which gives one camera's motion its true scale"
    add("--height H", _as_height, height)
    smoothing = "above 1 is smoother, and below 1 follows the keypoints more closely (default: 1)"
    add("--smoothing X", _as_positive, smoothing, default=1.0)


def _fit_prior(parser: ArgumentParser, add: _Add) -> None:
    parser.usage = "%(prog)s FILES... -o PRIOR [options]"
    files = "recordings, or folders of them: .bvh, .amc, .trc, .c3d, .npy or .npz"
    add("files FILES", Path, files, nargs="+")
    add("-o --output PRIOR", Path, "the file to write", required=True)
    add("--seed N", _as_seed, _SEED, default=0)

    add = _adder(parser.add_argument_group("the poses"))
    joints = (
        "the joints to keep, each as NAME or NAME=NEW_NAME; or all "
        "(default: a human's main joints, or all those of any other skeleton)"
    )
    add("--joints NAME,...", _as_names, joints)
    hips = "two joints side by side, which show the heading; or none (default: the hips)"
    add("--hips LEFT,RIGHT", _as_hips, hips)
    up = "the vertical axis, as in --up z or --up=-y (default: detected for a human, or else y)"
    add("--up AXIS", str, up, choices=("x", "y", "z", "-x", "-y", "-z"))
    add("--encoding NAME", str, _ENCODING)

    add = _adder(parser.add_argument_group("the model"))
    bases = "how many (default: the square root of the number of poses, to 100)"
    add("-p --bases N", _as_count, bases)
    simplices = "prune to at most this many (default: %(default)s)"
    add("--max-simplices N", _as_count, simplices, default=256)
    add("--max-steps N", _as_count, "stop training after this many steps")


# What runs a command is given by name, since importing its module imports JAX and NumPy.
_COMMANDS = {
    "fit": (_fit, "_fit:run", "learn a model from a table, or with --label a classifier"),
    "project": (
        _project,
        "_saved:run_project",
        "write each row's simplex, weights and error, or class",
    ),
    "impute": (_impute, "_impute:run", "fill a table's gaps, and leave every other cell as it was"),
    "bases": (_bases, "_saved:run_bases", "write a model's bases, in the data's units"),
    "plot": (_plot, "_plot:run", "draw a model's complex and its bases' profiles"),
    "sample": (_sample, "_saved:run_sample", "draw new rows from a model"),
    "info": (_info, "_saved:run_info", "check a saved file, and describe it"),
    "demo": (_demo, "_demo:run", "fit a torus and draw it; or with `demo pose`, lift a clip to 3D"),
    "lift": (_lift, "_pose._lift:run", "turn a pose detector's 2D keypoints into 3D motion"),
    "fit-prior": (_fit_prior, "_pose._fit_prior:run", "learn a pose prior from 3D recordings"),
}


def _table(parser: ArgumentParser, whole: bool = False) -> None:
    """The flags for reading a table. One that is needed `whole` is neither cut nor streamed."""
    how = "COLUMNS are names, numbers from 1, ranges such as 2-5 or 3-, or last, joined by commas."
    add = _adder(parser.add_argument_group("columns", how))
    add("--columns COLUMNS", str, "use only these as features", action="append", default=[])
    add("--ignore COLUMNS", str, "leave these out", action="append", default=[])
    ids = "these name the rows; project copies them"
    add("--id COLUMNS", str, ids, action="append", default=[])

    add = _adder(parser.add_argument_group("the file", "Each is detected where the file is clear."))
    add("--samples-in", str, "which way samples lie", choices=("rows", "columns"))
    add("--header ROW", _as_header, "the row of the names, from 1; or none")
    add("--skip ROWS", _as_rows, "rows to pass over, as in 1-3,90", action="extend")
    add("--delimiter D", _as_delimiter, "comma, semicolon, tab, space, or another")
    add("--decimal MARK", _as_decimal, "point or comma")
    add("--encoding NAME", str, _ENCODING)
    add("--sheet NAME", str, "the sheet of a workbook, by name or number")
    add("--array NAME", str, "the array of an .npz or .mat file")
    missing = "a number or a word that marks a gap, as in --missing=-9999; may be repeated"
    add("--missing CODE", str, missing, action="append", default=[])
    if whole:
        parser.set_defaults(pass_through=True, fill_gaps=True)
    else:
        add("--skip-incomplete", bool, "leave out rows that lack a value, and say so")
        add("--stream", bool, "read text, Parquet or .npy in pieces, in bounded memory")


def _adder(group: _ActionsContainer) -> _Add:
    """Declares the group's arguments by a usage such as "-p --bases N". `bool` is a switch."""

    def add(usage: str, convert: Callable[[str], object], text: str, **options: Any) -> None:
        *flags, last = usage.split()
        if convert is bool:
            group.add_argument(usage, action="store_true", help=text)
        elif flags:
            group.add_argument(*flags, type=convert, metavar=last, help=text, **options)
        else:  # its choices show in place of a name for its value
            group.add_argument(usage, help=text, **options)

    return add


def _number(expected: str, holds: Callable[[float], bool], kind: type) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        with contextlib.suppress(ValueError):
            if holds(value := float(text)):  # so that 1e6 will do for a whole number
                return kind(value)
        raise ArgumentTypeError(f"expected {expected}, not {text!r}")

    return convert


def _whole(least: int, most: int) -> Callable[[str], int]:
    expected = f"a whole number from {least} to {most}"
    return _number(expected, lambda x: least <= x <= most and x % 1 == 0, int)


_as_count, _as_index, _as_seed = _whole(1, 2**31 - 1), _whole(0, 2**31 - 1), _whole(0, 2**32 - 1)
_as_positive = _number("a number above 0", lambda x: 0 < x < math.inf, float)
_as_non_negative = _number("a number of 0 or more", lambda x: 0 <= x < math.inf, float)


def _as_delimiter(text: str) -> str:
    character = _DELIMITERS.get(text.lower(), text)
    if len(character) != 1 or not character.isascii() or character in '"\r\n':
        raise ArgumentTypeError("expected comma, semicolon, tab, space, pipe or one character")
    return character


def _as_decimal(text: str) -> str:
    if text.lower() not in _DECIMALS:
        raise ArgumentTypeError(f"expected point or comma, not {text!r}")
    return _DECIMALS[text.lower()]


def _as_header(text: str) -> int:
    """A row's number, or 0 for none."""
    if text.lower() == "none":
        return 0
    if not (text.isdecimal() and int(text)):
        raise ArgumentTypeError(f"expected a row's number, from 1, or none; not {text!r}")
    return int(text)


def _as_rows(text: str) -> list[range]:
    """Rows such as "1-3,17,90-"."""
    spans = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d+)(-(\d*))?\s*", part)
        first = int(match[1]) if match else 0
        last = int(match[3] or 2**62) if match and match[2] else first
        if not 1 <= first <= last:
            raise ArgumentTypeError(f"expected rows, from 1, such as 1-3,17,90-; not {text!r}")
        spans.append(range(first, last + 1))
    return spans


def _as_sizes(text: str) -> list[tuple[float, float]]:
    is_several = len(re.findall("[x\u00d7]", text.lower())) > 1
    return [*map(_size, _as_names(text) if is_several else [text])]


def _size(text: str) -> tuple[float, float]:
    if not (match := re.fullmatch(r"([1-9]\d{0,5}) ?[x,\u00d7] ?([1-9]\d{0,5})", text.lower())):
        raise ArgumentTypeError(f"expected a width and a height such as 1920x1080, not {text!r}")
    return float(match[1]), float(match[2])


def _as_direction(text: str) -> list[float]:
    if match := re.fullmatch(r"([+-]?)([xyz])", text.lower()):
        return [float(f"{match[1]}1") if axis == match[2] else 0.0 for axis in "xyz"]
    with contextlib.suppress(ValueError):
        x, y, z = map(float, text.split(","))
        if 0 < (length := math.hypot(x, y, z)) < math.inf:
            return [x / length, y / length, z / length]
    raise ArgumentTypeError(f"expected an axis such as -y, or three numbers X,Y,Z; not {text!r}")


def _as_height(text: str) -> float:
    """In millimetres."""
    if match := re.fullmatch(r"(\d+\.?\d*) ?(m|cm|mm)?", text.lower().replace(",", ".")):
        for unit in [match[2]] if match[2] else _MILLIMETRES:
            if _HEIGHTS[0] <= (length := float(match[1]) * _MILLIMETRES[unit]) <= _HEIGHTS[1]:
                return length
    raise ArgumentTypeError(f"expected a person's height such as 1.75m or 175cm, not {text!r}")


def _as_names(text: str) -> list[str]:
    if not all(parts := [name.strip() for name in text.split(",")]):
        raise ArgumentTypeError(f"expected names joined by commas, not {text!r}")
    return parts


def _as_layout(text: str) -> str | list[str]:
    return _as_names(text) if "," in text else text.lower()


def _as_people(text: str) -> list[int | str]:
    return [int(who) if who.isdecimal() else who.removeprefix("id:") for who in _as_names(text)]


def _as_hips(text: str) -> tuple[str, ...]:
    """Two names, or none."""
    if text.lower() != "none" and len(_as_names(text)) != 2:
        raise ArgumentTypeError(f"expected a left and a right joint, or none; not {text!r}")
    return () if text.lower() == "none" else tuple(_as_names(text))
