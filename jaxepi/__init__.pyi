from ._errors import DataError as DataError
from ._errors import JaxepiError as JaxepiError
from ._errors import ModelError as ModelError
from ._errors import SolveError as SolveError
from ._inputs.tables import read_data as read_data

__version__: str
