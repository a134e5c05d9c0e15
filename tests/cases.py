"""Seeded processes and data for the numerical tests."""

import numpy as np
import pandas as pd

import bayes_oussm as bo

KINDS = ("general", "complex", "defective", "zero_noise", "mean_100", "never_together")
TWO_RATES = bo.Parameters(
    theta=[[0.8, 0.1], [-0.1, 0.1]],
    loadings=[[1.0, 0.3], [0.5, -0.4], [-0.6, 0.2]],
    noise_var=[0.1, 0.2, 0.15],
    mean=[1, -2, 0],
)


def random_params(rng, m, p, kind="general"):
    """A non-reversible process in a skewed basis, so that a transposed matrix shows."""
    twist = rng.normal(size=(m, m)) * (2.0 if kind == "complex" else 0.3)
    theta = np.diag(np.exp(rng.uniform(-3, 0.5, m))) + twist - twist.T
    if kind == "defective":
        theta = np.diag(0.4 + 1e-9 * np.arange(m)) + np.eye(m, k=1)
    basis = np.linalg.qr(rng.normal(size=(m, m)))[0] * rng.uniform(0.5, 2, m)
    root = np.eye(m) + np.tril(rng.normal(size=(m, m)), -1) / 2
    noise_var = rng.uniform(0.05, 1, p)
    if kind == "zero_noise":
        noise_var[: min(m, p)] = 0
    mean = rng.normal(size=p) + 100 * (kind == "mean_100")
    return bo.Parameters(
        basis @ theta @ np.linalg.inv(basis), rng.normal(size=(p, m)), noise_var, mean, root @ root.T
    )


def random_data(rng, params, kind="general", n=24):
    """Uneven gaps with 0, 1e-12 and 1e6 among them, missing cells, and empty first, middle and last rows."""
    gaps = rng.exponential(size=n) + 0.05
    # Without noise, the dense covariance of a replicate is singular.
    gaps[[3, 6]] = 1.0 if kind == "zero_noise" else (0.0, 1e-12)
    gaps[n - 5] = 1e6
    data = bo.simulate(params, np.cumsum(gaps), seed=rng)
    values = np.where(rng.random(data.shape) < 0.2, np.nan, data)
    values[[0, n // 2, n - 1]] = np.nan
    if kind == "never_together" and values.shape[1] > 1:
        values[::2, 0] = values[1::2, 1] = np.nan
    return pd.DataFrame(values, index=data.index, columns=data.columns)


def case(m, p, kind):
    rng = np.random.default_rng([m, p, KINDS.index(kind)])
    params = random_params(rng, m, p, kind)
    return params, random_data(rng, params, kind)


def uneven(params=TWO_RATES, n=200, seed=0):
    rng = np.random.default_rng(seed)
    data = bo.simulate(params, np.cumsum(rng.choice([0.5, 1, 1, 2, 3], n)), seed=rng)
    return data.mask(rng.random(data.shape) < 0.1)


def cohort(params=TWO_RATES, rows=(30, 25, 1, 30), seed=0):
    """Subjects with their own times and means, two groups, and a numeric and a categorical covariate."""
    rng, frames = np.random.default_rng(seed), []
    for k, n in enumerate(rows):
        frame = bo.simulate(params, np.cumsum(rng.uniform(0.3, 3, n)), seed=rng) + rng.normal(
            size=len(params.mean)
        )
        frames.append(frame.assign(who=f"s{k}", arm=["control", "treated"][k % 2]))
    frame = pd.concat(frames)
    frame = frame.assign(dose=rng.normal(5, 2, len(frame)), diet=rng.choice(["a", "b", "c"], len(frame)))
    frame["y1"] += 0.5 * frame["dose"] + (frame["diet"] == "b")
    return frame
