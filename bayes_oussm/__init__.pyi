from .data.observations import Observations as Observations
from .errors import InputError as InputError

__version__: str
