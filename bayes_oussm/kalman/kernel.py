"""The log-likelihood and its gradient in one compiled call, built once for each number of factors."""

from functools import cache

import numpy as np
from numba import types

from bayes_oussm.kalman.compiling import Entry, caller, entry, readable
from bayes_oussm.kalman.covariances import covariances_adjoint, filter_covariances
from bayes_oussm.kalman.discretisation import transitions, transitions_adjoint
from bayes_oussm.kalman.means import filter_means, means_adjoint
from bayes_oussm.kalman.memory import empty, keep_freed_memory

# theta, diffusion, loadings, noise_var, residuals, gaps, gap_index, shortcut
ARGUMENTS = (*map(readable, (2, 2, 2, 1, 2, 1)), readable(1, types.intp), types.boolean)
_VECTOR, _MATRIX = types.float64[::1], types.float64[:, ::1]
_RESULT = types.Tuple((types.float64, _MATRIX, _MATRIX, _MATRIX, _VECTOR, _MATRIX, _VECTOR))

call_kernel = caller(_RESULT(*ARGUMENTS))


@cache
def kernel(factors: int) -> Entry:
    """The compiled log-likelihood for m = `factors`.

    It takes C-contiguous arrays, whose shapes the caller must have checked: theta (m, m), a symmetric
    diffusion (m, m), loadings (p, m), noise_var (p,), residuals (n, p), which are the data less their mean
    with NaN where missing, and the gaps and gap_index of a `Schedule`. The last argument, `shortcut`, lets
    rows share settled covariances.

    It returns the value and then the gradient in each of the first six arguments. Where the filter fails,
    the value is -inf and the gradients are zero.
    """
    keep_freed_memory()
    dim = (0,) * factors

    def value_and_gradient(
        theta: np.ndarray,
        diffusion: np.ndarray,
        loadings: np.ndarray,
        noise_var: np.ndarray,
        residuals: np.ndarray,
        gaps: np.ndarray,
        gap_index: np.ndarray,
        shortcut: bool,
    ) -> tuple[float | np.ndarray, ...]:
        discrete = transitions(dim, theta, diffusion, gaps)
        covs = filter_covariances(dim, discrete, loadings, noise_var, residuals, gap_index, shortcut)
        if covs.slots:
            tape = empty((2 * len(residuals), len(dim)))
            means = filter_means(dim, discrete, loadings, residuals, gap_index, covs, tape)
            if np.isfinite(means.total):
                d_gains, d_variances, d_transition, d_loadings, d_residuals = means_adjoint(
                    dim, discrete, loadings, gap_index, covs, means, tape
                )
                d_process_cov, d_noise_var = covariances_adjoint(
                    dim, discrete, loadings, gap_index, covs, d_gains, d_variances, d_transition, d_loadings
                )
                d_theta, d_diffusion, d_gaps = transitions_adjoint(
                    dim, theta, gaps, discrete.change, discrete.stationary, d_transition, d_process_cov
                )
                return means.total, d_theta, d_diffusion, d_loadings, d_noise_var, d_residuals, d_gaps
        return (
            -np.inf,
            np.zeros(theta.shape),
            np.zeros(theta.shape),
            np.zeros(loadings.shape),
            np.zeros(len(noise_var)),
            np.zeros(residuals.shape),
            np.zeros(len(gaps)),
        )

    return entry(value_and_gradient, *ARGUMENTS, variant=factors)
