"""The Semeion handwritten digits."""

from pathlib import Path

import numpy as np

from asx_jax._archive import PathLike
from asx_jax._text.delimited import Text

_PIXELS, _DIGITS = 256, 10


def read_semeion(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Read the Semeion digits in the file's order: runs of one digit, so shuffle before splitting.

    Args:
        path: The file `semeion.data`, or its folder.

    Returns:
        Pixels of shape (n, 256), float32, each row a 16 x 16 image in row-major order with 1 for
        ink and 0 for paper; and the digits, of shape (n,), int32.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "semeion.data").write_text("1 " * 256 + "0 " * 9 + "1")
        ...     pixels, digits = read_semeion(folder)
        >>> pixels.shape, digits.tolist()
        ((1, 256), [9])
    """
    path = Path(path).expanduser()
    text = Text.read(path / "semeion.data" if path.is_dir() else path).delimited()
    rows = text.filled()
    table = text.table(rows, _PIXELS + _DIGITS)
    if (wrong := np.argwhere((table != 0) & (table != 1))).size:
        row, column = wrong[0]
        raise text.error(rows[row], f"column {column + 1} is {table[row, column]:g}, not 0 or 1")
    pixels, one_hot = table[:, :_PIXELS], table[:, _PIXELS:]
    if (unclear := np.flatnonzero(one_hot.sum(axis=1) != 1)).size:
        raise text.error(rows[unclear[0]], "the last 10 columns must mark exactly one digit")
    return pixels.astype(np.float32), one_hot.argmax(axis=1).astype(np.int32)
