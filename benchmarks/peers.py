"""Each contestant as a call that gives the log-likelihood and, statsmodels apart, computes its gradient.

The other packages are handed C, Q and P∞ ready made. Ours start from Θ.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
import pytensor
import pytensor.tensor as pt
from dynamax import linear_gaussian_ssm as lgssm
from pymc_extras.statespace.filters import StandardFilter
from scipy import linalg
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from bayes_oussm.graph.scan import scan_terms, symbolic_arguments
from bayes_oussm.kalman.kernel import kernel
from benchmarks.workloads import Workload

Call = Callable[[], float]


def matrices(work: Workload) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
    """P∞, C and Q for each distinct gap, and which follows each row; for equal gaps, one C, one Q, None."""
    gaps, index = np.unique(np.diff(work.times), return_inverse=True)
    stationary = linalg.solve_continuous_lyapunov(work.params.theta, work.params.diffusion)
    transition = linalg.expm(-work.params.theta * gaps[:, None, None])
    process_cov = stationary - transition @ stationary @ transition.mT
    if len(gaps) == 1:
        return stationary, transition[0], process_cov[0], None
    return stationary, transition, process_cov, np.append(index, 0)


def ours(work: Workload) -> Call:
    function, arguments = kernel(work.params.factors), work.arguments()
    return lambda: function(*arguments, True)[0]


@cache
def _scan() -> Any:
    inputs = symbolic_arguments()
    value = scan_terms(*inputs).sum()
    return pytensor.function(inputs, [value, *pytensor.grad(value, inputs[:6])])


def scan(work: Workload) -> Call:
    function, arguments = _scan(), work.arguments()
    return lambda: float(function(*arguments)[0])


def dynamax(work: Workload) -> Call:
    *given, index = matrices(work)
    (p, m), values = work.params.loadings.shape, jax.numpy.asarray(work.values)

    def log_likelihood(arguments: list[Any]) -> Any:
        stationary, transition, process_cov, loadings, noise_var, mean = arguments
        if index is not None:  # Its dynamics at t lead into row t, not out of it.
            transition, process_cov = transition[np.roll(index, 1)], process_cov[np.roll(index, 1)]
        params = lgssm.ParamsLGSSM(
            lgssm.ParamsLGSSMInitial(np.zeros(m), stationary),
            lgssm.ParamsLGSSMDynamics(transition, np.zeros(m), np.zeros((m, 0)), process_cov),
            lgssm.ParamsLGSSMEmissions(loadings, mean, np.zeros((p, 0)), jax.numpy.diag(noise_var)),
        )
        return lgssm.lgssm_filter(params, values).marginal_loglik

    function = jax.jit(jax.value_and_grad(log_likelihood))
    arguments = list(
        map(jax.numpy.asarray, (*given, work.params.loadings, work.params.noise_var, work.params.mean))
    )
    return lambda: float(jax.block_until_ready(function(arguments))[0])


def statsmodels(work: Workload, *, univariate: bool) -> Call:
    stationary, transition, process_cov, index = matrices(work)
    p, m = work.params.loadings.shape
    if index is not None:
        transition, process_cov = (np.moveaxis(stack[index], 0, -1) for stack in (transition, process_cov))
    model = KalmanFilter(k_endog=p, k_states=m)
    model.bind(np.ascontiguousarray(work.values))
    model["design"], model["obs_cov"] = np.array(work.params.loadings), np.diag(work.params.noise_var)
    model["transition"], model["state_cov"], model["selection"] = transition, process_cov, np.eye(m)
    model.initialize_known(np.zeros(m), stationary)
    model.filter_univariate = univariate
    return lambda: float(model.loglike())


def pymc_extras(work: Workload, *, mode: str) -> Call:
    """For uneven gaps. It counts 2π once for each row and not for each value, which is put right here."""
    *given, index = matrices(work)
    params, (n, p), m = work.params, work.values.shape, work.params.factors
    arguments = (*given, params.loadings, params.noise_var, params.mean)
    inputs = [pt.tensor(shape=argument.shape) for argument in arguments]
    stationary, transition, process_cov, loadings, noise_var, mean = inputs
    outputs = StandardFilter().build_graph(
        *(pt.constant(work.values), pt.zeros(m), stationary, pt.zeros(m), mean),
        *(transition[index], loadings, pt.eye(m), pt.diag(noise_var), process_cov[index]),
        cov_jitter=0.0,
        time_varying_names=("transition", "state_cov"),
    )
    value = outputs[-1].sum()
    function = pytensor.function(inputs, [value, *pytensor.grad(value, inputs)], mode=mode)
    return lambda: float(function(*arguments)[0]) - n * (p - 1) * np.log(2 * np.pi) / 2
