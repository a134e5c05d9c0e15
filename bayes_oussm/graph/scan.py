"""The definition of the likelihood: the paper's Kalman recursion as a PyTensor scan."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_oussm.arrays import ArrayOrTensor
from bayes_oussm.kalman.covariances import LOG_2PI, ROUNDING


def length(array: ArrayOrTensor) -> int:
    """Of a tensor's first axis, which is evaluated only if its type does not say."""
    tensor = pt.as_tensor(array)
    known = tensor.type.shape[0]
    return int(tensor.shape[0].eval(mode="FAST_COMPILE")) if known is None else known


def stationary_cov(theta: TensorVariable, diffusion: TensorVariable) -> TensorVariable:
    """P∞, the solution of Θ P + P Θᵀ = Σ."""
    eye = pt.eye(theta.shape[0])
    operator = pt.linalg.kron(theta, eye) + pt.linalg.kron(eye, theta)
    return pt.linalg.solve(operator, diffusion.ravel(), b_ndim=1).reshape(theta.shape)


def transitions(
    theta: TensorVariable, stationary: TensorVariable, gaps: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """C = exp(-Θ Δt) and Q = P∞ - C P∞ Cᵀ for each gap. An infinite gap is a fresh start."""
    m = theta.shape[0]
    eye, fresh = pt.eye(m), pt.isinf(gaps)[:, None, None]
    drift = -theta * pt.where(fresh, 0.0, gaps[:, None, None])
    # exp [[A, A], [0, 0]] holds E = exp A - I at its top right, without the cancellation of a tiny gap.
    top = pt.concatenate([drift, drift], axis=2)
    change = pt.linalg.expm(pt.concatenate([top, pt.zeros_like(top)], axis=1))[:, :m, m:]
    change = pt.where(fresh, -eye, change)
    spread = change @ stationary
    return eye + change, -(spread + spread.mT + spread @ change.mT)


def stable_transitions(
    theta: TensorVariable, diffusion: TensorVariable, gaps: TensorVariable
) -> tuple[TensorVariable, ...]:
    """Whether Θ is stable, and then P∞, C and Q, which mean nothing if it is not."""
    eye = pt.eye(theta.shape[0])
    # Lyapunov's theorem: Θ is stable exactly when this solution is positive definite.
    stable = pt.all(pt.diagonal(pt.linalg.cholesky(stationary_cov(theta, eye))) > 0)
    theta = pt.where(stable, theta, eye)
    stationary = stationary_cov(theta, (diffusion + diffusion.T) / 2)
    return stable, stationary, *transitions(theta, stationary, gaps)


def discretise(
    theta: TensorVariable, diffusion: TensorVariable, gaps: TensorVariable
) -> tuple[TensorVariable, ...]:
    """C and Q for each gap. Q is NaN if Θ is not stable."""
    stable, _, transition, process_cov = stable_transitions(theta, diffusion, pt.as_tensor(gaps))
    return transition, pt.where(stable, process_cov, np.nan)


def integrate(
    drift: TensorVariable, diffusion: TensorVariable, gaps: TensorVariable
) -> tuple[TensorVariable, ...]:
    """C and Q for finite gaps and any drift A. Q solves dQ = (Σ - A Q - Q Aᵀ) dt, which is linear in its
    entries."""
    m, eye, lengths = drift.shape[0], pt.eye(drift.shape[0]), gaps[:, None, None]
    source = ((diffusion + diffusion.T) / 2).reshape((-1, 1))
    top = pt.concatenate([-pt.linalg.kron(drift, eye) - pt.linalg.kron(eye, drift), source], axis=1)
    flows = pt.linalg.expm(lengths * pt.concatenate([top, pt.zeros_like(top[:1])]))
    return pt.linalg.expm(-lengths * drift), flows[:, :-1, -1].reshape((-1, m, m))


def compose(
    transitions: TensorVariable, covs: TensorVariable, steps: TensorVariable, ends: TensorVariable
) -> tuple[TensorVariable, ...]:
    """C and Q of each passage, which goes through the gaps ``steps[ends[r - 1]:ends[r]]``."""
    first = pt.zeros(steps.shape[0] + 1)[ends].set(1.0)[:-1][0].set(1.0)

    def step(C: TensorVariable, Q: TensorVariable, new: TensorVariable, *before: TensorVariable) -> tuple:
        return new * C + (1 - new) * (C @ before[0]), Q + (1 - new) * (C @ before[1] @ C.mT)

    sequences, start = [transitions[steps], covs[steps], first], pt.zeros_like(transitions[0] + covs[0])
    return tuple(x[ends - 1] for x in pytensor.scan(step, sequences, [start, start], return_updates=False))


def respond(
    theta: TensorVariable,
    held: TensorVariable,
    jumps: TensorVariable,
    gaps: ArrayOrTensor,
    gap_index: ArrayOrTensor,
) -> TensorVariable:
    """x = C x + G held + jump at each step, with C = exp(-Θ Δt) and G its integral over the gap."""
    m, fresh = theta.shape[0], pt.isinf(gaps)[:, None, None]
    # exp [[-Θ Δt, I], [0, 0]] holds C at its top left and G / Δt at its top right, with no inverse of Θ.
    lengths = pt.where(fresh, 0.0, gaps[:, None, None])
    top = pt.concatenate([-theta * lengths, pt.eye(m) * pt.ones_like(lengths)], axis=2)
    blocks = pt.linalg.expm(pt.concatenate([top, pt.zeros_like(top)], axis=1))
    transition = pt.where(fresh, 0.0, blocks[:, :m, :m])[gap_index]
    pushed = ((lengths * blocks[:, :m, m:])[gap_index] * held[:, None, :]).sum(axis=2) + jumps
    start = [pt.zeros_like(pushed[0])]
    return pytensor.scan(lambda C, push, x: C @ x + push, [transition, pushed], start, return_updates=False)


def symbolic_arguments() -> list[TensorVariable]:
    """New inputs for `scan_terms`, of any size."""
    return [*pt.dmatrices(3), pt.dvector(), pt.dmatrix(), pt.dvector(), pt.lvector()]


def scan_terms(
    theta: TensorVariable,
    diffusion: TensorVariable,
    loadings: TensorVariable,
    noise_var: TensorVariable,
    residuals: TensorVariable,
    gaps: TensorVariable,
    gap_index: TensorVariable,
) -> TensorVariable:
    """log p(row | earlier rows), shape (n,), for the kernel's arguments; all -inf where the filter fails."""
    stable, stationary, transition, process_cov = stable_transitions(theta, diffusion, gaps)

    def step(*arguments: TensorVariable) -> tuple[TensorVariable, ...]:
        y, seen, C, Q, a, P, Z, h = arguments
        a, P = C @ a, C @ P @ C.T + Q
        P = (P + P.T) / 2
        # A missing cell becomes an independent zero of unit variance, which adds nothing to the term.
        Z, H = seen[:, None] * Z, pt.diag(seen * h + 1 - seen)
        v, F = y - Z @ a, Z @ P @ Z.T + H
        root = pt.linalg.cholesky(F)
        white_v = pt.linalg.solve_triangular(root, v, lower=True, b_ndim=1)
        white_ZP = pt.linalg.solve_triangular(root, Z @ P, lower=True, b_ndim=2)
        return a + white_v @ white_ZP, P - white_ZP.T @ white_ZP, pt.diagonal(root) ** 2, white_v @ white_v

    missing = pt.isnan(residuals)
    seen = pt.cast(~missing, "float64")
    _, _, variances, distances = pytensor.scan(
        step,
        sequences=[pt.where(missing, 0.0, residuals), seen, transition[gap_index], process_cov[gap_index]],
        outputs_info=[pt.zeros_like(stationary[0]), pt.zeros_like(stationary), None, None],
        non_sequences=[loadings, noise_var],
        return_updates=False,
    )
    terms = -0.5 * (seen.sum(axis=1) * LOG_2PI + pt.log(variances).sum(axis=1) + distances)
    floors = seen * ROUNDING * (loadings**2 @ pt.diagonal(stationary))
    sound = stable & pt.all(noise_var >= 0) & pt.all(variances > floors) & pt.all(terms > -np.inf)
    return pt.where(sound, terms, -np.inf)
