"""What the general filter takes: the process and its observation, and the data."""

from typing import Any, NamedTuple


class System(NamedTuple):
    """Everything that the log-likelihood has a gradient in, as float64 arrays or as tensors.

    An option that is not used is an empty array with the same number of dimensions.
    """

    theta: Any  # (m, m)
    diffusion: Any  # (m, m): symmetric, and may be singular
    loadings: Any  # (p, m)
    noise_var: Any  # (n, p): each cell's H; Student t's squared scale; the overdispersion of a count's η
    mean: Any  # (n, p): η without Z x, with covariates and log exposure
    gaps: Any  # (g,): infinite at a subject's first row
    shock_var: Any  # (g,): multiplies the gap's Q, which is P∞ at a fresh start
    initial_cov: Any  # (m, m) or (0, 0): the state's covariance at a fresh start, in place of that Q
    level_var: Any  # (p,) or (0,): the variance between subjects of each series' constant level
    shape: Any  # (p,): Student t's degrees of freedom, or the negative binomial's size
    outlier_probability: Any  # (1,) or (0,): that a row is unrelated to the state


class Cells(NamedTuple):
    """The data, with rows sorted by subject and then by time."""

    values: Any  # (n, p): NaN where missing
    family: Any  # (p,) integers: positions in `FAMILIES`
    trials: Any  # (n, p) or (0, 0): a binomial's
    censored: Any  # (n, p) or (0, 0) integers: -1 if the truth is at most the value, 1 if at least, else 0
    stray: Any  # (n,) or (0,): the log-density of a row that is unrelated to the state
    sweeps: Any  # (1,) or (0,) integers: its presence asks for the closer filter, as `passes` says
    gap_index: Any  # (n,) integers: row t follows the row before by ``gaps[gap_index[t]]``
