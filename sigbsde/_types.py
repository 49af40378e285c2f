"""Type aliases."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
PathFunction = Callable[[Array, Array], Array]
RandomState = int | np.random.Generator | np.random.RandomState | None
Verbose = bool | int | Literal["auto"]
