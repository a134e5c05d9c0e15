import numpy as np
import pymc as pm
import pytest
from cases import uneven
from scipy import integrate

import bayes_oussm as bo
from bayes_oussm.fitting.modes import central_point
from bayes_oussm.model.dynamics import repulsion
from bayes_oussm.model.dynamics.priors import coupling_scale
from bayes_oussm.model.pymc_model import draw_prior
from models import calibration


def draw(m, rng):
    gamma = rng.standard_gamma(2.0, (repulsion.PROPOSALS, m - 1))
    return repulsion.from_noise(
        m, gamma, rng.standard_exponential(repulsion.PROPOSALS), rng.standard_normal()
    )


def sorted_normals(m):
    """Decreasing independent normals, and the weights that make their neighbours repel."""
    normals = -np.sort(np.random.default_rng(0).standard_normal((400_000, m)))
    return normals, np.prod(-np.diff(normals), axis=1)


def test_the_normaliser_has_its_closed_forms():
    assert repulsion.log_normaliser(1) == pytest.approx(np.log(2 * np.pi) / 2, abs=1e-8)
    assert repulsion.log_normaliser(2) == pytest.approx(np.log(2 * np.sqrt(np.pi)), abs=1e-8)
    # With the mean integrated out, three values are two gaps a and b.
    gaps = integrate.dblquad(lambda a, b: a * b * np.exp(-(a * a + a * b + b * b) / 3), 0, 20, 0, 20)[0]
    assert repulsion.log_normaliser(3) == pytest.approx(np.log(gaps * np.sqrt(2 * np.pi / 3)), abs=1e-8)


@pytest.mark.parametrize("m", [1, 2, 3, 6])
def test_draws_have_the_moments_of_weighted_normals(m):
    rng, (normals, weights) = np.random.default_rng(1), sorted_normals(m)
    draws, weights = np.array([draw(m, rng) for _ in range(4000)]), weights / weights.sum()
    for ours, theirs in ((draws, normals), (draws**2, normals**2)):
        error = ours.std(axis=0) * np.sqrt(1 / len(ours) + weights @ weights)
        assert (abs(ours.mean(axis=0) - weights @ theirs) < 4.5 * error).all()


def test_the_spread_of_the_draws_is_bounded_however_many_there_are():
    """The density is a normal one times a polynomial of degree m - 1, so Σ x² is χ² with 2m - 1 degrees."""
    rng = np.random.default_rng(0)
    squares = [(draw(24, rng) ** 2).sum() for _ in range(4000)]
    assert np.mean(squares) == pytest.approx(47, abs=4.5 * np.sqrt(2 * 47 / 4000))


@pytest.mark.lengthy
@pytest.mark.parametrize("m", [1, 3])
def test_pymcs_density_of_the_diagonal_is_normalised_in_any_order(m):
    model = bo.OUSSM(uneven(), m)
    prior, (centre, width) = model.to_pymc()["theta_diagonal"], model.priors.log_rate
    fastest, normals = model.priors.rate_range[1], np.array([0.3, -1.2, 1.6])[:m]
    rates = np.exp(centre + width * normals)
    slopes = width * rates / (1 + rates / fastest)
    expected = np.log(np.diff(np.sort(normals))).sum() - (normals**2 / 2 + np.log(slopes)).sum()
    found = pm.logp(prior, fastest * np.log1p(rates / fastest)).eval(mode="FAST_COMPILE")
    assert found == pytest.approx(expected - repulsion.log_normaliser(m), abs=1e-9)


def test_the_prior_does_not_push_the_slowest_rate_out_of_sight_as_factors_are_added():
    model = bo.OUSSM(uneven(), 11)
    diagonals = np.diagonal(draw_prior(model, 500, np.random.default_rng(0)).theta, axis1=1, axis2=2)
    assert np.mean(diagonals < model.priors.rate_range[0]) < 0.1


def test_chains_are_not_centred_on_a_tie():
    """There the curvature is unbounded. Factors with one rate draw the density of the vector to a tie."""
    truth = bo.Parameters(0.3 * np.eye(3), np.eye(3), 0.05, 0.0)
    centre = central_point(bo.OUSSM(bo.simulate(truth, range(400), seed=0), 3).specification)[1]
    assert np.diff(np.log(np.diag(centre.theta))).min() > 0.05


@pytest.mark.parametrize(("m", "pull"), [(2, 2**0.5), (3, 2), (7, 2)])
def test_small_couplings_pull_on_a_rate_no_harder_among_many_factors(m, pull):
    """The density of couplings at zero is the product of their inverse scales."""
    priors, diagonal = bo.OUSSM(uneven(), 2).priors, np.geomspace(2, 0.5, m)
    slower = np.append(diagonal[:-1], (diagonal[-1] + priors.rate_range[0]) / 4 - priors.rate_range[0])
    ratios = coupling_scale(priors, diagonal, m) / coupling_scale(priors, slower, m)
    assert np.prod(ratios) == pytest.approx(pull)


@pytest.mark.slow
def test_seven_close_rates_are_mostly_covered():
    """A prior whose entries all repel puts the slowest of these at a fifth of its truth."""
    runs = [calibration.close_rates(300, seed) for seed in range(8)]
    assert np.mean([run["covered"] for run in runs]) > 0.85
    assert np.median([run["ratio"][-1] for run in runs]) > 2 / 3
