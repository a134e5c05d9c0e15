"""The model as sentences for the methods of a paper."""

from __future__ import annotations

from bayes_oussm.kalman.methods import Method
from bayes_oussm.results.fit import Fit
from bayes_oussm.text import listed


def model_in_words(fit: Fit) -> str:
    """Every assumption of the model but its priors, and how the likelihood was computed."""
    model = fit.specification
    sentences = [sentence for component in model.components for sentence in component.sentences(model)]
    for name, values in model.options.fixed.items():
        if given := [f"{value:g}" for value in values if value is not None]:
            whose = [
                series for series, value in zip(fit.data.series, values, strict=False) if value is not None
            ]
            where = f" for {listed(whose)}" if len(given) < len(values) else ""
            sentences.append(
                f"{name} was fixed at {listed(given if len(set(given)) > 1 else given[:1])}{where}."
            )
    method = model.rows.method
    how = "exact likelihood at the observed times was computed with"
    how = how if method is Method.KALMAN else "likelihood at the observed times was approximated by"
    return " ".join([*sentences, f"The {how} {method} ({model.engine} engine)."])
