"""Data to the unit sphere and back."""

from asx_jax.sphere._maps import (
    KINDS,
    Kind,
    Moments,
    SphereMap,
    column_moments,
    fit_sphere,
    from_moments,
    from_sphere,
    from_sphere_rows,
    in_data_units,
    or_one,
    padded_columns,
    point_width,
    pooled_moments,
    resize_points,
    resize_sphere,
    to_sphere,
    to_sphere_rows,
    varies,
    weighted_moments,
)
from asx_jax.sphere._outliers import column_limits, outlier_warnings, outside
from asx_jax.sphere._warnings import (
    FitWarning,
    as_rounded,
    column_label,
    fit_warning,
    some_rows,
    worded,
)
