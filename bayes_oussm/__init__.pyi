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

__version__: str
