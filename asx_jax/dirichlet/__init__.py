"""Dirichlet distributions on padded simplices: maximum likelihood, density and sampling.

A simplex's vertices sit in k slots, and a mask says which slots are in use. Spare slots are
ignored, whatever they hold.
"""

from asx_jax.dirichlet._arguments import check_concentration as check_concentration
from asx_jax.dirichlet._distribution import draw_weights as draw_weights
from asx_jax.dirichlet._distribution import log_density, sample
from asx_jax.dirichlet._distribution import log_weights as log_weights
from asx_jax.dirichlet._fit import fit
from asx_jax.dirichlet._fit import fit_mean_logs as fit_mean_logs

__all__ = ["fit", "log_density", "sample"]
