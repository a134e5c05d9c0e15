from .criticism.batch import run_many as run_many
from .criticism.check import Check as Check
from .criticism.comparison import Comparison as Comparison
from .criticism.comparison import compare as compare
from .criticism.design import Design as Design
from .criticism.design import design as design
from .criticism.future import leave_future_out as leave_future_out
from .criticism.prior import prior_predictive as prior_predictive
from .criticism.prior import prior_sensitivity as prior_sensitivity
from .data import datasets as datasets
from .data import transforms as transforms
from .data.observations import Observations as Observations
from .data.reading import read as read
from .errors import InputError as InputError
from .graph.distribution import OUStateSpace as OUStateSpace
from .inference.fit import Fit as Fit
from .inference.functions import log_likelihood as log_likelihood
from .inference.functions import simulate as simulate
from .inference.functions import smooth as smooth
from .inference.model import OUSSM as OUSSM
from .inference.results import PointFit as PointFit
from .inference.results import Posterior as Posterior
from .inference.saving import load as load
from .kalman.parameters import Parameters as Parameters
from .views import plot as plot
from .views.page import report as report

__version__: str
