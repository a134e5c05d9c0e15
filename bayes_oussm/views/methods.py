"""The model as sentences for the methods of a paper."""

from __future__ import annotations

from collections.abc import Iterator

from bayes_oussm.results.findings import listed
from bayes_oussm.results.fit import Fit

_FAMILIES = {
    "gaussian": "η plus independent normal measurement errors",
    "student_t": "η plus independent Student t measurement errors",
    "poisson": "Poisson counts whose log mean is η plus independent normal noise",
    "negative_binomial": "negative binomial counts whose log mean is η",
    "binomial": "binomial counts whose logit is η plus independent normal noise",
}
_FORMS = {
    "paper": "in the identifiable form of",
    "stable": "with any stable Θ and any covariance of W. This widens the identifiable form of",
}
_MEANS = {
    "separate": "its own mean",
    "pooled": "its own mean, drawn from a normal population",
    "shared": "the same mean as the others",
}
_VARYING = {
    "speed": "speed, which multiplies every rate",
    "amplitude": "amplitude, which multiplies the state's standard deviation",
    "noise": "factor on the noise's standard deviation",
}


def model_in_words(fit: Fit) -> str:
    """Every assumption of the model but its priors, and how the likelihood was computed."""
    model = fit.model
    pushes = " + B u(t)" * bool(model.drives)
    drift = f"(−Θ x{pushes})" if pushes else "−Θ x"
    sentences = [
        f"The signal was modelled as η = μ + Z x, where the latent state x of dimension {model.factors} "
        f"follows the Ornstein-Uhlenbeck process dx = {drift} dt + dW, {_FORMS[model.options.dynamics]} Li, "
        "Kenney and Gu, “Factor State Space Modelling of the Ornstein-Uhlenbeck Process with Measurement "
        "Error and its Application”.",
        "Rates are the real parts of the eigenvalues of Θ, and a half-life is ln 2 divided by its rate.",
        *_measurement(fit),
        *_drives(fit),
        *_subjects(fit),
    ]
    if model.regression.terms:
        terms = ", ".join(model.regression.terms)
        sentences.append(f"The mean also had the terms {terms}, estimated together with the dynamics.")
    for name, values in model.options.fixed.items():
        if given := [f"{value:g}" for value in values if value is not None]:
            whose = [
                series for series, value in zip(fit.data.series, values, strict=False) if value is not None
            ]
            where = f" for {listed(whose)}" if len(given) < len(values) else ""
            sentences.append(
                f"{name} was fixed at {listed(given if len(set(given)) > 1 else given[:1])}{where}."
            )
    how = (
        "The exact likelihood at the observed times was computed with the Kalman filter"
        if fit.approximation is None
        else "The likelihood at the observed times was approximated by a Kalman filter that matches moments"
    )
    how += ", iterated as expectation propagation" * (model.rows.passes == "sweeps")
    how += " in a mixture of 16 normals" * (model.rows.passes == "tracks")
    return " ".join([*sentences, f"{how} ({model.engine} engine)."])


def _measurement(fit: Fit) -> Iterator[str]:
    model = fit.model
    data = fit.data
    for family in dict.fromkeys(model.families):
        own = [name for name, its in zip(data.series, model.families, strict=True) if its == family]
        whose = "" if len(own) == len(data.series) else f" of {listed(own)}"
        yield f"The observations{whose} were {_FAMILIES[family]}."
    if model.measurement.usual_exposure is not None:
        exposure = data.source.exposure or ("exposure" if data.exposure is not None else "depth")
        if model.measurement.trials.any():
            yield f"Each sample's {exposure} was its number of trials."
        if (model.measurement.counts & ~model.measurement.trials).any():
            yield f"The mean of a count was in proportion to its sample's {exposure}."
    if data.known_sd is not None:
        yield "The squares of the known errors were added to the noise variances."
    if data.censored is not None and (limits := int((data.censored != 0).sum())):
        yield f"Values known only to lie beyond a limit, {limits:,} in all, were treated as censored."
    if model.options.outliers:
        yield "Each row could be unrelated to the state, as a mislabelled sample is."


def _drives(fit: Fit) -> Iterator[str]:
    drives = fit.model.drives
    if drives.events:
        yield f"The known drives u held the events {listed(drives.events)}, whose effects B were estimated."
    if "lasting" in drives.kinds:
        shifts = [name for name, kind in zip(drives.names, drives.kinds, strict=True) if kind == "lasting"]
        yield f"From an event's end on, {listed(shifts)} acted for ever."
    if drives.inputs:
        yield f"The measured {listed(drives.inputs)} entered u centred, held from one sample to the next."
    if fit.model.options.initial == "stationary":
        yield f"{'Apart from these drives, the' if drives else 'The'} state was stationary from the start."
    else:
        spread = " and covariance, shared by the subjects" * fit.model.has_initial_cov
        yield f"The state at the first time had an estimated mean{spread}."


def _subjects(fit: Fit) -> Iterator[str]:
    model = fit.model
    if not model.subjects:
        return
    yield f"Each subject had its own latent path, and {_MEANS[model.options.means]}."
    if model.pooling != "partial":
        yield "All other parameters were shared."
        return
    own = "; ".join(f"its {_VARYING[name]}" for name in model.options.varying)
    around = "its group's" if model.groups else "the population's"
    yield f"Each also had factors of its own, log-normal around {around}: {own}."
