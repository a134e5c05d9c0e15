"""The parts of a model beside its dynamics. A new option is one file here, and its entry in this list."""

from bayes_oussm.model.component import Component
from bayes_oussm.model.components.changing import Changing
from bayes_oussm.model.components.effects import Effects
from bayes_oussm.model.components.families import Noise, Shapes
from bayes_oussm.model.components.free_start import FreeStart
from bayes_oussm.model.components.means import Coefficients, Means
from bayes_oussm.model.components.noise_factors import NoiseFactors
from bayes_oussm.model.components.outliers import Outliers
from bayes_oussm.model.components.own_processes import OwnProcesses
from bayes_oussm.model.components.rounding import Rounding
from bayes_oussm.model.components.subjects import Subjects
from bayes_oussm.model.components.windows import Windows

# Tables list the parameters in this order.
COMPONENTS: tuple[type[Component], ...] = (
    Noise,
    Rounding,
    Means,
    Coefficients,
    Subjects,
    Outliers,
    Effects,
    FreeStart,
    Shapes,
    NoiseFactors,
    OwnProcesses,
    Changing,
    Windows,
)
