"""An exposure profile."""

from typing import Any, Self

from sigbsde.plotting._axes import panels
from sigbsde.risk import Exposure, exposure


class ExposureDisplay:
    """Expected and potential exposure over time, with the negative side below zero.

    The artists are in ``lines_``.

    Parameters
    ----------
    exposure : Exposure
        From `sigbsde.risk.exposure`.
    """

    def __init__(self, exposure: Exposure) -> None:
        self.exposure = exposure

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, *, ax: Any = None, **options: Any) -> Self:
        """Draw the exposure over the paths `X`. The options go to `sigbsde.risk.exposure`."""
        return cls(exposure(estimator, X, **options)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on one Axes."""
        profile = self.exposure
        curves = {
            f"potential, at {100 * profile.quantile:g} %": profile.pfe,
            "expected positive": profile.epe,
            "expected negative": -profile.ene,
        }
        self.figure_, self.ax_ = panels(ax, 1)
        self.lines_ = [self.ax_.plot(profile.times, v, label=name)[0] for name, v in curves.items()]
        self.ax_.set(xlabel="time", ylabel="exposure")
        self.ax_.legend()
        return self
