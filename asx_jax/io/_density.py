"""What a saved density holds."""

from asx_jax.density import Density, check_density
from asx_jax.io._kinds import MODEL
from asx_jax.io._schema import Array, Record

DENSITY = Record(
    Density,
    {
        "model": MODEL,
        "center": Array("float", "d"),
        "scale": Array("float", "d", "positive"),
        "logits": Array("float", "T"),
        "mean": Array("float", "Td"),
        "factor": Array("float", "Trd"),
        "shared": Array("float", "dd"),
        "temperature": Array("float", "", "positive"),
        "smoothing": Array("float", "m", "zero or more"),
        "reach": Array("float", "", "positive"),
    },
    check_density,
    version=3,
)
