"""Each family's integral over its signal, against SciPy's distributions on a fine grid."""

import numpy as np
import pytest
from scipy import special, stats

from bayes_oussm.kalman.families import FAMILIES
from models.grid_filter import given_signal

SHAPE, TRIALS, NOISE = 3.5, 40.0, 0.2
each_family = pytest.mark.parametrize("name", FAMILIES)


def options(name):
    return {"noise_var": NOISE * FAMILIES[name].has_noise, "shape": SHAPE, "trials": TRIALS}


@each_family
@pytest.mark.parametrize("side", [0, -1, 1])
def test_a_cells_probability_is_the_integral_over_its_signal(name, side):
    family, steps = FAMILIES[name], np.linspace(-12, 12, 6001)
    for y, mean, var in [(0, -1, 0.5), (1, 0.5, 4), (3, 1, 0.01), (17, 0, 1), (38, 3, 0.3)]:
        signal = mean + steps * np.sqrt(var + family.counts * options(name)["noise_var"])
        heights = given_signal(name, y, signal, np.sqrt(NOISE), SHAPE, TRIALS, side)
        if name == "gaussian":
            expected = given_signal(name, y, mean, np.sqrt(var + NOISE), SHAPE, TRIALS, side)
        else:
            expected = special.logsumexp(heights + stats.norm.logpdf(steps)) + np.log(steps[1] - steps[0])
        found = family.log_predictive(y, mean, var, censored=side, **options(name))
        assert found == pytest.approx(expected, abs=1e-5), (y, mean, var)


@each_family
def test_draws_have_the_stated_moments_and_distribution(name):
    family, rng, count = FAMILIES[name], np.random.default_rng(0), 40_000
    drawn = family.draw(rng, rng.normal(0.7, np.sqrt(0.3), count), **options(name))
    mean, variance = family.moments(0.7, 0.3, **options(name))
    assert drawn.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / count))
    for y in np.quantile(drawn, [0.2, 0.5, 0.9], method="nearest"):
        assert (drawn <= y).mean() == pytest.approx(family.cdf(y, 0.7, 0.3, **options(name)), abs=0.01)


def test_a_huge_count_pins_its_signal():
    """Its probability is then the signal's density at log y, over y."""
    found = FAMILIES["poisson"].log_predictive(1e7, 15.0, 2.0)
    assert found == pytest.approx(stats.norm.logpdf(np.log(1e7), 15, np.sqrt(2)) - np.log(1e7), abs=1e-5)
