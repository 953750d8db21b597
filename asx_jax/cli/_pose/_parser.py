"""The flags of the pose commands."""

import contextlib
import importlib
import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace, _SubParsersAction
from collections.abc import Callable
from pathlib import Path

from asx_jax.cli import _values

_MILLIMETRES = {"m": 1000.0, "cm": 10.0, "mm": 1.0}
_HEIGHTS = (300, 2800)  # in millimetres; at most one unit puts a bare number in this range


def add_commands(commands: "_SubParsersAction[ArgumentParser]") -> None:
    """Add `lift` and `fit-prior`, each with its function as the default of `run`."""
    for name, add_arguments, summary in [
        ("lift", _lift, "turn a pose detector's 2D keypoints into 3D motion"),
        ("fit-prior", _fit_prior, "learn a pose prior for lift from 3D recordings"),
    ]:
        description = f"{summary[0].upper()}{summary[1:]}."
        parser = commands.add_parser(
            name, help=summary, description=description, allow_abbrev=False
        )
        parser.set_defaults(run=_loaded_late(name.replace("-", "_")))
        add_arguments(parser)


def _loaded_late(module: str) -> Callable[[Namespace], None]:
    return lambda args: importlib.import_module(f"asx_jax.cli._pose._{module}").run(args)


run_demo = _loaded_late("demo")


def _lift(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s KEYPOINTS... -o MOTION [--animate GIF] [options]"
    add = parser.add_argument
    add(
        "keypoints",
        nargs="+",
        type=Path,
        metavar="KEYPOINTS",
        help="a file, or a folder of a file for each frame, from OpenPose, COCO, AlphaPose, "
        "MMPose, YOLO, DeepLabCut, MediaPipe or NumPy; with --calibration, one for each camera",
    )
    motion = "a .npz, .csv, .trc or .bvh file to write; may be repeated"
    add("-o", "--output", action="append", default=[], type=Path, metavar="MOTION", help=motion)
    add("--animate", type=Path, metavar="GIF", help="draw the input beside a turning 3D figure")
    add(
        "--axes",
        choices=("upright", "camera"),
        help="upright has y up; camera keeps the axes of the camera, or of the calibration "
        "(default: upright for .trc and .bvh only)",
    )

    add = parser.add_argument_group("the clip").add_argument
    rate = "frames a second (default: the file's, or 30)"
    add("--frame-rate", "--fps", type=_values.positive, metavar="N", help=rate)
    size = "the video's, such as 1920x1080. One for all cameras, or one each"
    add("--image-size", type=_sizes, default=[None], metavar="WxH,...", help=size)
    joints = "a layout such as body25b, or the joints' names joined by commas (default: detected)"
    add("--joints", type=_layout, metavar="NAMES", help=joints)
    person = "a rank from 0, the most prominent; or id:NAME. One for all cameras, or one each"
    add("--person", type=_people, default=[None], metavar="WHO,...", help=person)
    add("--view", type=_index, metavar="N", help="which camera of an array to take, from 0")

    group = parser.add_argument_group("the cameras", "By default one, with a guessed lens.")
    add = group.add_mutually_exclusive_group().add_argument
    add("--focal-length", type=_values.positive, metavar="PIXELS", help="of the one camera")
    add("--calibration", type=Path, metavar="TOML", help="as from Anipose or Pose2Sim")
    add = group.add_argument
    cameras = "the calibration's camera for each input (default: by the paths, or in order)"
    add("--cameras", type=_names, metavar="NAME,...", help=cameras)
    scale = "the calibration's unit in the prior's: 1000 for metres (default: detected)"
    add("--calibration-scale", type=_values.positive, metavar="X", help=scale)

    add = parser.add_argument_group("the ground").add_argument
    add(
        "--up",
        type=_direction,
        metavar="AXIS|X,Y,Z",
        help="the vertical, in the axes of the calibration or the camera (x right, y down, z "
        "forward): --up=-y for a level, upright camera (default: estimated)",
    )
    floor = "do not hold a person's planted feet still on a level floor"
    add("--no-floor", dest="floor", action="store_false", help=floor)

    add = parser.add_argument_group("the body").add_argument
    add("--prior", type=Path, metavar="PRIOR", help="from fit-prior (default: a human's, in mm)")
    height = "the person's, such as 1.75m, which gives one camera's motion its true scale"
    add("--height", type=_height, metavar="H", help=height)
    smoothing = "above 1 is smoother, and below 1 follows the keypoints more closely (default: 1)"
    add("--smoothing", type=_values.positive, default=1.0, metavar="X", help=smoothing)


def _fit_prior(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s FILES... -o PRIOR [options]"
    add = parser.add_argument
    files = "recordings, or folders of them: .bvh, .amc, .trc, .c3d, .npy or .npz"
    add("files", nargs="+", type=Path, metavar="FILES", help=files)
    add("-o", "--output", type=Path, metavar="PRIOR", required=True, help="the file to write")
    add("--seed", type=_values.seed, default=0, metavar="N", help="of the random key (default: 0)")

    add = parser.add_argument_group("the poses").add_argument
    add(
        "--joints",
        type=_names,
        metavar="NAME,...",
        help="the joints to keep, each as NAME or NAME=NEW_NAME; or all "
        "(default: a human's main joints, or all those of any other skeleton)",
    )
    hips = "two joints side by side, which show the heading; or none (default: the hips)"
    add("--hips", type=_hips, metavar="LEFT,RIGHT", help=hips)
    up = "the vertical axis, as in --up z or --up=-y (default: detected for a human, or else y)"
    add("--up", choices=("x", "y", "z", "-x", "-y", "-z"), metavar="AXIS", help=up)

    add = parser.add_argument_group("the model").add_argument
    bases = "how many (default: the square root of the number of poses, to 100)"
    add("-p", "--bases", type=_values.count, metavar="N", help=bases)
    simplices = "prune to at most this many (default: %(default)s)"
    add("--max-simplices", type=_values.count, default=256, metavar="N", help=simplices)
    add("--max-steps", type=_values.count, metavar="N", help="stop training after this many steps")


def _sizes(text: str) -> list[tuple[float, float]]:
    is_several = len(re.findall("[x\u00d7]", text.lower())) > 1
    return [*map(_size, _names(text) if is_several else [text])]


def _size(text: str) -> tuple[float, float]:
    if not (match := re.fullmatch(r"([1-9]\d{0,5}) ?[x,\u00d7] ?([1-9]\d{0,5})", text.lower())):
        raise ArgumentTypeError(f"expected a width and a height such as 1920x1080, not {text!r}")
    return float(match[1]), float(match[2])


def _direction(text: str) -> list[float]:
    if match := re.fullmatch(r"([+-]?)([xyz])", text.lower()):
        return [float(f"{match[1]}1") if axis == match[2] else 0.0 for axis in "xyz"]
    with contextlib.suppress(ValueError):
        x, y, z = map(float, text.split(","))
        if 0 < (length := math.hypot(x, y, z)) < math.inf:
            return [x / length, y / length, z / length]
    raise ArgumentTypeError(f"expected an axis such as -y, or three numbers X,Y,Z; not {text!r}")


def _height(text: str) -> float:
    """In millimetres."""
    if match := re.fullmatch(r"(\d+\.?\d*) ?(m|cm|mm)?", text.lower().replace(",", ".")):
        for unit in [match[2]] if match[2] else _MILLIMETRES:
            if _HEIGHTS[0] <= (height := float(match[1]) * _MILLIMETRES[unit]) <= _HEIGHTS[1]:
                return height
    raise ArgumentTypeError(f"expected a person's height such as 1.75m or 175cm, not {text!r}")


def _index(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"expected a whole number from 0, not {text!r}")
    return int(text)


def _names(text: str) -> list[str]:
    if not all(names := [name.strip() for name in text.split(",")]):
        raise ArgumentTypeError(f"expected names joined by commas, not {text!r}")
    return names


def _layout(text: str) -> str | list[str]:
    return _names(text) if "," in text else text.lower()


def _people(text: str) -> list[int | str]:
    return [int(who) if who.isdecimal() else who.removeprefix("id:") for who in _names(text)]


def _hips(text: str) -> tuple[str, ...]:
    """Two names, or none."""
    if text.lower() != "none" and len(_names(text)) != 2:
        raise ArgumentTypeError(f"expected a left and a right joint, or none; not {text!r}")
    return () if text.lower() == "none" else tuple(_names(text))
