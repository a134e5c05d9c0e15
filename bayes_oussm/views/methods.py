"""The model as sentences for the methods of a paper."""

from __future__ import annotations

from bayes_oussm.data.describe import count
from bayes_oussm.kalman.methods import Method
from bayes_oussm.results.fit import Fit
from bayes_oussm.results.record import as_read
from bayes_oussm.text import listed

_CHOOSING = ("where", "columns", "exclude", "variable", "sheet", "rank", "top")
_SOURCES = {
    "kalman": "The Kalman filter and smoother: Durbin and Koopman (2012), Time Series Analysis by State "
    "Space Methods, second edition.",
    "approximate": "Assumed-density filtering and expectation propagation: Minka (2001), Uncertainty in "
    "Artificial Intelligence 17, 362-369. Quantile residuals: Dunn and Smyth (1996), Journal of "
    "Computational and Graphical Statistics 5, 236-244.",
    "ratios": "Log ratios: Aitchison (1982), Journal of the Royal Statistical Society B 44, 139-177.",
    "idiosyncratic": "Factors beside each series' own process: Bańbura and Modugno (2014), Journal of "
    "Applied Econometrics 29, 133-160.",
    "window": "Means over windows in continuous time: Harvey (1989), Forecasting, Structural Time Series "
    "Models and the Kalman Filter.",
    "network": "Interactions from time series: Ives, Dennis, Cottingham and Carpenter (2003), Ecological "
    "Monographs 73, 301-330.",
    "growth": "Reactivity and amplification: Neubert and Caswell (1997), Ecology 78, 653-665.",
    "nuts": "The No-U-Turn Sampler: Hoffman and Gelman (2014), Journal of Machine Learning Research 15, "
    "1593-1623. PyMC: Abril-Pla et al. (2023), PeerJ Computer Science 9, e1516. R-hat and effective sample "
    "sizes: Vehtari et al. (2021), Bayesian Analysis 16, 667-718.",
}


def data_in_words(fit: Fit) -> str:
    """Which values were fitted, and what was done to them first."""
    data, model = fit.data, fit.specification
    subjects = f" in {count(len(model.subjects), 'subject')}" * bool(model.subjects)
    origin = f", from {data.source.name}" if data.source.name else ""
    said = [
        f"The data were {count(model.n_times, 'sample')} of {len(data.series):,} series{subjects}{origin}."
    ]
    if chosen := [f"{name}={code}" for name, code in data.source.reading if name in _CHOOSING]:
        said.append(f"They were selected with {listed(chosen, len(chosen))}.")
    if data.transform:
        said.append(f"The values were fitted as their {', and then as '.join(map(str, data.transform))}.")
    elif not data.source.checksums:
        said.append("The values were fitted as they were given.")
    elif as_read(data):
        said.append("The values were not transformed.")
    if data.source.checksums and not as_read(data) and not fit.provenance["command"]:
        said.append("They were cut or changed after they had been read.")
    return " ".join(said)


def sources(fit: Fit) -> list[str]:
    """Where the methods in use are described."""
    model = fit.specification
    used = {
        "kalman": True,
        "approximate": model.rows.approximate,
        "ratios": any(step.reference for step in fit.data.transform),
        "idiosyncratic": model.options.idiosyncratic,
        "window": model.rows.window is not None,
        "network": model.form.in_series,
        "growth": model.factors > 1,
        "nuts": fit.method == "nuts",
    }
    return [_SOURCES[name] for name, is_used in used.items() if is_used]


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
