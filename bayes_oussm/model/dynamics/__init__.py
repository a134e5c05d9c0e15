"""The forms that Θ, Σ and Z can take. A new form is one file here, and its entry in this table."""

from bayes_oussm.model.dynamics.form import Form
from bayes_oussm.model.dynamics.forms import Paper, Stable
from bayes_oussm.model.dynamics.network import Network

FORMS: dict[str, type[Form]] = {"paper": Paper, "stable": Stable, "network": Network}
