"""Pictures of a fit, in the manner of scikit-learn's displays. They need matplotlib.

Each display is made by ``from_estimator``, which draws it, and keeps ``figure_``, ``ax_`` and the
artists. For k equations, `column` picks one.
"""

from sigbsde.plotting._exercise import ExerciseDisplay
from sigbsde.plotting._exposure import ExposureDisplay
from sigbsde.plotting._grid_search import GridSearchDisplay
from sigbsde.plotting._hedging_error import HedgingErrorDisplay
from sigbsde.plotting._solution import SolutionDisplay
from sigbsde.plotting._training import TrainingDisplay
from sigbsde.plotting._valuation import ValuationDisplay

__all__ = [
    "ExerciseDisplay",
    "ExposureDisplay",
    "GridSearchDisplay",
    "HedgingErrorDisplay",
    "SolutionDisplay",
    "TrainingDisplay",
    "ValuationDisplay",
]
