"""The cropped faces of the Yale Face Database B."""

import dataclasses
from pathlib import Path

import jax
import numpy as np

from asx_jax._runtime import checks
from asx_jax.datasets._files import PathLike, find_files


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LitFaces:
    """Faces under known lights, in NumPy arrays.

    Attributes:
        images: (n, height, width) float32, from 0 (black) to 1 (white).
        azimuth: (n,) float32, the light's angle to the side of the camera's axis, in degrees.
        elevation: (n,) float32, its angle above the horizon, in degrees.
        subject: (n,) int32, the person's number.

    Example:
        >>> faces = LitFaces(np.ones((2, 4, 3)), np.array([0, 70]), np.zeros(2), np.array([1, 1]))
        >>> faces.images[np.abs(faces.azimuth) < 45].shape  # those lit from the front
        (1, 4, 3)
    """

    images: np.ndarray
    azimuth: np.ndarray
    elevation: np.ndarray
    subject: np.ndarray


def read_yale_b(folder: PathLike) -> LitFaces:
    """Read the frontal images of Yale B, with the light angles that their names give.

    The image under ambient light is not one of them. This needs the `io` extra.

    Args:
        folder: Holds files such as `yaleB01_P00A+035E-20.pgm`, at any depth, of one or more people.

    Returns:
        The faces in the order of subject, azimuth and elevation. The cropped set has 64 images of
        shape (192, 168) for a person.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "yaleB01_P00A+035E-20.pgm")
        ...     _ = path.write_bytes(b"P5 2 1 255 " + bytes([0, 255]))
        ...     faces = read_yale_b(folder)
        >>> faces.images.tolist(), faces.azimuth.tolist(), faces.elevation.tolist()
        ([[[0.0, 1.0]]], [35.0], [-20.0])
    """
    files = find_files(
        folder, r"yaleB(\d+)_P00A([+-]\d+)E([+-]\d+)\.pgm", "yaleB01_P00A+035E-20.pgm"
    )
    images = {path: _read_image(path) for path in files.values()}
    first = next(iter(images))
    for path, image in images.items():
        if image.shape != images[first].shape:
            raise ValueError(f"{path} has shape {image.shape}, but {first} {images[first].shape}")
    subject, azimuth, elevation = np.array(list(files), np.float32).T
    return LitFaces(np.stack(list(images.values())), azimuth, elevation, subject.astype(np.int32))


def _read_image(path: Path) -> np.ndarray:
    pillow = checks.import_extra("PIL.Image", "io")
    try:
        with pillow.open(path, formats=["PPM"]) as image:
            mode, pixels = image.mode, np.asarray(image, np.float32)
    except (OSError, ValueError, pillow.DecompressionBombError) as error:
        raise ValueError(f"{path} is not a whole PGM image: {error}") from error
    white = {"L": 255, "I": 65535}  # Pillow stretches any other maximum to one of these
    if mode not in white:
        raise ValueError(f"{path} is not a greyscale PGM image")
    return pixels / white[mode]
