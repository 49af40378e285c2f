"""Pictures of a fit, in the manner of scikit-learn's displays. They need matplotlib.

Each display is made by ``from_estimator``, which draws it, and keeps ``figure_``, ``ax_`` and the
artists. For k equations, `column` picks one.
"""

from sigbsde.plotting._solution import ExerciseDisplay, SolutionDisplay
from sigbsde.plotting._training import GridSearchDisplay, TrainingDisplay
from sigbsde.plotting._valuation import ExposureDisplay, HedgingErrorDisplay, ValuationDisplay

__all__ = [
    "ExerciseDisplay",
    "ExposureDisplay",
    "GridSearchDisplay",
    "HedgingErrorDisplay",
    "SolutionDisplay",
    "TrainingDisplay",
    "ValuationDisplay",
]
