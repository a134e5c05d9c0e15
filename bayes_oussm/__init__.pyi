from .data import datasets as datasets
from .data import transforms as transforms
from .data.observations import Observations as Observations
from .data.reading import read as read
from .errors import InputError as InputError

__version__: str
