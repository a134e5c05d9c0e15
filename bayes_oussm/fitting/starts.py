"""Where the optimiser starts: guesses from the data's moments, and jumps from the best maximum so far."""

from __future__ import annotations

import numpy as np

from bayes_oussm.model.dynamics.forms import in_basis
from bayes_oussm.model.point import Point
from bayes_oussm.model.specification import Specification


class Starts:
    """Makes starting points. Within, time counts in median gaps and each series in its sd."""

    def __init__(self, model: Specification) -> None:
        self.model, self.factors = model, model.factors
        self.gap = model.priors.gap
        self.slowest = min(3 * self.gap / model.sampling.span, 0.3)
        self.nyquist = np.pi * self.gap / model.sampling.short_gap

        residuals, self.sd = model.baseline.dynamic, model.baseline.dynamic_sd
        seen, filled = 1.0 * ~np.isnan(residuals), np.nan_to_num(residuals / self.sd)
        seen, filled = seen[model.rows.observed], filled[model.rows.observed]
        values, vectors = np.linalg.eigh(filled.T @ filled / np.maximum(seen.T @ seen, 1))
        self.cov = (vectors * np.maximum(values, 1e-4)) @ vectors.T
        self.lagged = filled[1:].T @ filled[:-1] / np.maximum(seen[1:].T @ seen[:-1], 1)

    def completed(self, point: Point) -> Point:
        """`point` with a value for each parameter that the model has and it lacks, and with no others."""
        fields = {name: point[name] for name in ("theta", "diffusion", "loadings", "noise_var")}
        for component in self.model.components:
            for name, usual in component.starts(self.model, point).items():
                fields[name] = point[name] if name in point and point[name].shape == usual.shape else usual
        return Point(**fields)

    def guess(self, number: int, rng: np.random.Generator) -> Point:
        """The first guess rests on the principal components; later ones on chosen series, or on chance."""
        p, m = len(self.sd), self.factors
        if not m:
            return self._point(
                np.zeros(0), np.zeros((p, 0)), rng.uniform(0.3, 1, p) if number else np.ones(p)
            )
        if self.model.form.in_series and number % 4 != 3:
            return self._network(number, rng)
        if self.model.options.idiosyncratic:
            if number % 4 == 0:
                return self._from_surprises(number, rng)
            number -= 1 + number // 4
        if number % 3 == 1 and p > m:
            tries = [self._improved(self._some_series(rng), rng) for _ in range(min(1 + p // 4, 8))]
            return self._exact(min(tries, key=lambda pair: pair[1])[0], rng)
        if number % 3 == 2:
            rates, loadings = self._rates(m, rng), rng.normal(size=(p, m)) * np.sqrt(0.7 / m)
            noise_var = rng.uniform(0.02, 0.6, p)
        else:
            weights = (
                np.linalg.eigh(self.cov)[1][:, ::-1][:, :m]
                if number == 0
                else np.eye(p)[:, self._some_series(rng)]
            )
            rates, loadings = self._slow_to_fast(weights)
            noise_var = np.maximum(np.diag(self.cov) - (loadings**2).sum(axis=1), 0.0)
            noise_var += 0.2 if number == 0 else np.exp(rng.uniform(np.log(0.003), np.log(0.3)))
            rates = np.append(
                rates * np.exp(0.7 * bool(number) * rng.normal(size=len(rates))),
                self._rates(m - len(rates), rng),
            )
            loadings = np.hstack([loadings, 0.3 * rng.normal(size=(p, m - loadings.shape[1]))])
        point = self._point(rates, loadings, noise_var)
        return self._spun(point, rng) if m > 1 and number % 4 == 3 else point

    def jump(self, point: Point, rng: np.random.Generator) -> Point:
        """A change to one part of a maximum: which series are free of noise, or what a factor does."""
        p, m, kind = len(self.sd), self.factors, rng.integers(3)
        if kind == 0 or m <= 1:
            return self._swapped(point, rng)
        if self.model.form.in_series:
            return self._renewed(point, rng.permutation(p) < kind, rng)
        basis = np.linalg.eigh((point.theta + point.theta.T) / 2)[1]
        dropped = 1 if kind == 1 else 2
        kept = basis[:, rng.permutation(m)[dropped:]]
        noise_var = point.noise_var + 0.05 * self.sd**2 * rng.random(p)
        smaller = in_basis(self.model, point, kept, kept.T).replace(noise_var=noise_var)
        grown = self.grown(smaller, rng, size=0.4)
        return self._spun(grown, rng) if dropped == 2 and rng.random() < 0.5 else grown

    def grown(self, point: Point, rng: np.random.Generator, *, size: float) -> Point:
        """`point` with new factors, whose stationary loadings are about `size`. Zero keeps the likelihood."""
        m, have = self.factors, len(point.theta)
        rates, point = (
            self._rates(m - have, rng) / self.gap,
            in_basis(self.model, point, np.eye(have, m), np.eye(m, have)),
        )
        new = np.arange(have, m)
        point.theta[new, new], point.diffusion[new, new] = rates, 1.0
        point.loadings[:, new] = (
            size * self.sd[:, None] * rng.normal(size=(len(self.sd), m - have)) * np.sqrt(2 * rates)
        )
        if "initial_cov" in point:
            point.initial_cov[new, new] = 1 / (2 * rates)
        return point

    def _from_surprises(self, number: int, rng: np.random.Generator) -> Point:
        """Fast factors, from the principal components of what each series' last value does not foretell.

        Those of the values are led by slow series that are alike by chance, and a factor that starts there
        stays.
        """
        m, kept = self.factors, np.diag(self.lagged).clip(-0.98, 0.98)
        cov = self.cov * (1 + np.outer(kept, kept)) - self.lagged * kept - (self.lagged * kept).T
        sd = np.sqrt(np.maximum(np.diag(cov), 0.01))
        values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
        loadings = 0.8 * sd[:, None] * (vectors * np.sqrt(np.maximum(values, 0.01)))[:, -m:]
        rates = self._rates(m, rng) if number else np.geomspace(0.7, 1.4, m)
        return self._point(rates, loadings, np.maximum(np.diag(self.cov) - (loadings**2).sum(axis=1), 0.1))

    def _network(self, number: int, rng: np.random.Generator) -> Point:
        """A factor for each series: at first with its own rate and no links, later with both by chance."""
        p, spread = len(self.sd), bool(number) * rng.random()
        share = rng.uniform(0.02, 0.6, p) if number else np.full(p, 0.25)
        rates = -np.log(np.clip(np.diag(self.lagged) / (1 - share), 0.1, np.exp(-self.slowest)))
        rates = rates * np.exp(spread * rng.normal(size=p))
        point = self._point(rates, np.diag(np.sqrt(1 - share)), share)
        links = spread * rng.normal(size=(p, p)) * np.sqrt(np.outer(rates, rates) / p) * (1 - np.eye(p))
        return point.replace(theta=point.theta + links / self.gap)

    def _renewed(self, point: Point, which: np.ndarray, rng: np.random.Generator) -> Point:
        """A network in which these series have a new guess for their links, shocks and noise."""
        fresh = self.model.form.conformed(self.model, self.completed(self._network(1, rng)))
        touched = which[:, None] | which
        return point.replace(
            theta=np.where(touched, fresh.theta, point.theta),
            diffusion=np.where(touched, fresh.diffusion, point.diffusion),
            noise_var=np.where(which, fresh.noise_var, point.noise_var),
        )

    def _rates(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.exp(rng.uniform(np.log(self.slowest), np.log(3.0), count))

    def _some_series(self, rng: np.random.Generator) -> list[int]:
        """Picks up to m series, each likelier the more it explains of what those before it leave."""
        left = self.cov.copy()
        chosen: list[int] = []
        for _ in range(min(self.factors, len(left))):
            explained = (left**2).sum(axis=0) / np.maximum(np.diag(left), 1e-9)
            explained[chosen] = 0
            chosen.append(int(rng.choice(len(left), p=explained / explained.sum())))
            left = left - np.outer(left[chosen[-1]], left[chosen[-1]]) / left[chosen[-1], chosen[-1]]
        return chosen

    def _improved(self, chosen: list[int], rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """`chosen` after the swaps that best fit a model with no noise in them, and its deviance per row.

        Maxima differ most in which series these are. With equal gaps such a model is an autoregression of the
        chosen series and a regression of the rest on them, so its likelihood has a closed form.
        """
        best, p = np.array(chosen), len(self.cov)
        for place in np.tile(np.arange(len(best)), 3):
            others = np.append(best[place], rng.permutation(np.setdiff1d(np.arange(p), best))[:40])
            trials = np.tile(best, (len(others), 1))
            trials[:, place] = others
            rows, columns = trials[:, :, None], trials[:, None, :]
            cov, lagged = self.cov[rows, columns], self.lagged[rows, columns]
            surprises = np.linalg.eigvalsh(cov - lagged @ np.linalg.solve(cov, lagged.mT))
            left = np.diag(self.cov) - (self.cov[trials] * np.linalg.solve(cov, self.cov[trials])).sum(axis=1)
            np.put_along_axis(left, trials, 1.0, axis=1)
            deviances = np.log(np.maximum(np.hstack([surprises, left]), 1e-6)).sum(axis=1)
            best = trials[deviances.argmin()]
        return best, deviances.min()

    def _exact(self, chosen: np.ndarray, rng: np.random.Generator) -> Point:
        """Factors that are mixtures of the `chosen` series, which have little noise."""
        rates, loadings = self._slow_to_fast(np.eye(len(self.sd))[:, chosen])
        noise_var = np.maximum(np.diag(self.cov) - (loadings**2).sum(axis=1), 0.0) + 10 ** rng.uniform(-4, -2)
        return self._point(rates, loadings, noise_var)

    def _point(self, rates: np.ndarray, loadings: np.ndarray, noise_var: np.ndarray) -> Point:
        """Uncoupled factors, from stationary loadings and noise on series of unit variance."""
        return Point(
            theta=np.diag(rates / self.gap),
            diffusion=np.eye(len(rates)),
            loadings=self.sd[:, None] * loadings * np.sqrt(2 * rates / self.gap),
            noise_var=self.sd**2 * noise_var,
            mean=self.model.baseline.means,
        )

    def _slow_to_fast(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rates and stationary loadings of the mixtures of `weights` with extreme autocorrelation."""
        weights = weights @ np.linalg.inv(np.linalg.cholesky(weights.T @ self.cov @ weights)).T
        correlations, rotation = np.linalg.eigh(weights.T @ (self.lagged + self.lagged.T) @ weights / 2)
        return -np.log(np.clip(correlations, 0.1, np.exp(-self.slowest))), self.cov @ weights @ rotation

    def _spun(self, point: Point, rng: np.random.Generator) -> Point:
        """`point` with its last two factors made an oscillation."""
        frequency = rng.uniform(0, self.nyquist) if rng.random() < 0.5 else self._rates(1, rng)[0]
        frequency /= self.gap
        theta, loadings, rate = point.theta.copy(), point.loadings.copy(), 0.3 * frequency
        loadings[:, -2:] *= np.sqrt(rate / np.diag(theta)[-2:])
        theta[-2:, -2:] = [[1.1 * rate, frequency], [-frequency, rate]]
        return point.replace(theta=theta, loadings=loadings)

    def _swapped(self, point: Point, rng: np.random.Generator) -> Point:
        """`point` with a noisy series made exact, at the expense of an exact one that resembles it."""
        share = point.noise_var / self.sd**2
        noisy, exact = np.flatnonzero(share > 1e-3), np.flatnonzero(share <= 1e-3)
        if not len(noisy):
            return point.replace(noise_var=self.sd**2 * rng.uniform(0, 0.5, len(share)))
        gains = rng.choice(noisy)
        if len(exact):
            likeness = np.linalg.solve(self.cov[np.ix_(exact, exact)], self.cov[exact, gains]) ** 2 + 1e-12
            share[rng.choice(exact, p=likeness / likeness.sum())] = share[gains]
        share[gains] = 1e-4
        return point.replace(noise_var=self.sd**2 * share)
