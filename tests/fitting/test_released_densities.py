"""Each option's log densities and gradients are those of the release 1e6e11e.

`released_densities.json` was written by running this file with that release first on the path.
"""

import json
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayes_oussm as bo
from bayes_oussm.fitting.likelihood_space import LikelihoodSpace
from bayes_oussm.fitting.posterior_space import PosteriorSpace

RECORD = Path(__file__).with_name("released_densities.json")
EVENTS = pd.DataFrame(
    {"name": ["drug", "jab"], "start": [4.0, 9.5], "end": [8.0, None], "lasting": [True, False]}
)
COHORT = {"subject": "who"}
PARTIAL = COHORT | {"pooling": "partial"}
COUNTS = {"exposure": "reads"}
OPTIONS = {
    "paper": {},
    "stable": {"dynamics": "stable"},
    "terms": {"covariates": ["dose", "diet"], "period": 7.0, "harmonics": 2, "trend": True},
    "fixed": {"fixed": {"noise_sd": {"b": 0.3}, "mean": {"a": 0.0}}},
    "known_sd": {"known_sd": {"a": "error"}},
    "events and inputs": {"events": EVENTS, "inputs": ["dose"]},
    "free start": {"initial": "free"},
    "separate means": COHORT,
    "shared means, free start": COHORT | {"means": "shared", "initial": "free", "dynamics": "stable"},
    "pooled means": COHORT | {"means": "pooled"},
    "speeds": PARTIAL | {"varying": "speed", "events": EVENTS},
    "groups": PARTIAL | {"group": "arm", "reference_group": "y"},
    "student_t": {"family": "student_t"},
    "student_t, sweeps": {"family": "student_t", "sweeps": True, "fixed": {"df": {"a": 4}}},
    "poisson": COUNTS | {"family": "poisson"},
    "poisson, sweeps": COUNTS | {"family": "poisson", "sweeps": True},
    "negative_binomial": COUNTS | {"family": "negative_binomial"},
    "binomial": COUNTS | {"family": "binomial"},
    "censored": {"censored": {"a": "side"}},
    "outliers": {"outliers": True},
    "mixed families, outliers": COUNTS | {"family": {"a": "student_t", "b": "poisson"}, "outliers": True},
    "replaced priors": {"priors": {"loadings": (pm.Normal, 0.0, 2.0), "noise_sd": (pm.Uniform, 0.1, 3.0)}},
    "prior scales": {"priors": {"rate_range": (0.01, 3.0), "series_sd": 2.0}},
}


def model_of(options):
    rng, n = np.random.default_rng(0), 64
    wander = np.sin(np.arange(n)[:, None] / [3.0, 5.0]) + 0.5 * rng.normal(size=(n, 2))
    values = rng.poisson(4 * np.exp(wander)) * 1.0 if "exposure" in options else wander
    values[rng.random(values.shape) < 0.1] = np.nan
    frame = pd.DataFrame(values, np.cumsum(rng.choice([0.5, 1, 1, 2.25], n)), ["a", "b"])
    who = np.arange(n) % 4
    further = {
        "who": np.array(list("pqrs"))[who],
        "arm": np.array(list("xyzx"))[who],
        "dose": rng.normal(size=n),
        "diet": rng.choice(["fat", "lean"], n),
        "reads": rng.integers(60, 90, n) * 1.0,
        "error": rng.uniform(0.1, 0.4, n),
        "side": -1 * (values[:, 0] < -0.8),
    }
    frame = frame.assign(**{name: column for name, column in further.items() if repr(name) in repr(options)})
    priors = {
        name: prior[0].dist(*prior[1:]) if name in ("loadings", "noise_sd") else prior
        for name, prior in options.get("priors", {}).items()
    }
    return bo.OUSSM(frame, 2, **options | {"priors": priors})


def densities(options):
    """By the names of the coordinates, so that their order does not matter."""
    model = model_of(options)
    model = getattr(model, "specification", model)
    sampled = PosteriorSpace(model, sampled=True)
    found = {"posterior": (sampled, sampled.posterior)}
    if model.pooling != "partial":
        for name, space in {
            "map": PosteriorSpace(model, sampled=False),
            "mle": LikelihoodSpace(model),
        }.items():
            found[name] = space, space.density
    out = {}
    for kind, (space, density) in found.items():
        x = np.empty(space.size)
        for name, place in space.places.items():
            x[place] = 0.6 + 0.2 * np.random.default_rng(zlib.crc32(name.encode())).normal(size=place.shape)
        value, gradient = density(x)
        out[kind] = {"value": [value]} | {
            name: np.ravel(gradient[at]).tolist() for name, at in space.places.items()
        }
    return out


@pytest.mark.lengthy
@pytest.mark.parametrize("name", OPTIONS)
def test_the_densities_and_gradients_are_the_releases(name):
    expected, found = json.loads(RECORD.read_text())[name], densities(OPTIONS[name])
    assert found.keys() == expected.keys()
    for kind, parts in expected.items():
        assert found[kind].keys() == parts.keys()
        assert np.isfinite(parts["value"]).all()
        for part, values in parts.items():
            np.testing.assert_allclose(found[kind][part], values, rtol=0, atol=1e-8, err_msg=f"{kind} {part}")


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(densities(options))}" for name, options in OPTIONS.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
