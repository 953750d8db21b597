"""A distribution about each simplex: fit it, evaluate it, and condition it on a measurement.

`fit_density`, `log_density`, `condition` and `sample_conditional` are public. The rest is plain JAX
for `pose`, whose prior is such a mixture with a full covariance for each simplex.
"""

from asx_jax.density._condition import as_cones as as_cones
from asx_jax.density._condition import condition as condition
from asx_jax.density._condition import log_density as log_density
from asx_jax.density._condition import nearest_image as nearest_image
from asx_jax.density._condition import sample_conditional as sample_conditional
from asx_jax.density._covariance import GLOBAL_SHARE as GLOBAL_SHARE
from asx_jax.density._covariance import Training as Training
from asx_jax.density._covariance import shuffled as shuffled
from asx_jax.density._density import Density as Density
from asx_jax.density._density import Posterior as Posterior
from asx_jax.density._density import Recovery as Recovery
from asx_jax.density._density import check_density as check_density
from asx_jax.density._density import first_row as first_row
from asx_jax.density._density import map_in_blocks as map_in_blocks
from asx_jax.density._density import map_measurements as map_measurements
from asx_jax.density._fit import fit_density as fit_density
from asx_jax.density._student import DEGREES_OF_FREEDOM as DEGREES_OF_FREEDOM
from asx_jax.density._student import EMPTY as EMPTY
from asx_jax.density._student import ComponentPosterior as ComponentPosterior
from asx_jax.density._student import Conditional as Conditional
from asx_jax.density._student import Measurement as Measurement
from asx_jax.density._student import condition_gaussians as condition_gaussians
from asx_jax.density._student import draw_component as draw_component
from asx_jax.density._student import log_student_t as log_student_t
from asx_jax.density._student import rounding as rounding
from asx_jax.density._student import safe_sqrt as safe_sqrt
from asx_jax.density._student import weigh as weigh
from asx_jax.density._student import whitening as whitening
