"""Times along a path, which one from dated prices also takes as dates."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sigbsde._checks import as_real, check_finite
from sigbsde._public import record_of
from sigbsde._types import Array
from sigbsde.paths._paths import Paths


def as_observed_times(
    name: str, times: Any, paths: Paths | None, *, may_be_empty: bool = False
) -> Array:
    """Return times in the model's unit. A path from dated prices also takes its own dates."""
    dates: Any = None if paths is None else record_of(paths).dates
    are_dates = dates is not None and np.size(times) and np.asarray(times).dtype.kind not in "fiu"
    if paths is not None and are_dates:
        if isinstance(times, list | tuple) and any(isinstance(each, Real) for each in times):
            raise ValueError(f"{name} mixes dates and year fractions. Give all in one way.")
        days = pd.DatetimeIndex(pd.to_datetime(np.atleast_1d(times)))
        known = dates.tz_localize(None) if days.tz is None else dates
        if (days == days.normalize()).all() and known.normalize().is_unique:
            known = known.normalize()
        if ((rows := known.get_indexer(days)) < 0).any():
            raise ValueError(f"The path has no price for {days[rows.argmin()]}.")
        times = paths.times[rows]
    chosen = np.atleast_1d(as_real(name, times)).astype(np.float64)
    if chosen.ndim != 1 or not (chosen.size or may_be_empty):
        raise ValueError(f"{name} must be a time or a list of times, got shape {chosen.shape}.")
    check_finite(name, chosen)
    return chosen
