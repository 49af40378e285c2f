"""The risk of a profit, and the cash that makes it acceptable."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sigbsde._types import Array
from sigbsde.statistics._running_moments import RunningMoments

RISKS = ("variance", "entropic", "cvar")


class RiskMeasure(NamedTuple):
    """One of the `RISKS`, of the loss L. Under the last two, the risk is itself that cash.

    variance : Var L. The cash is E L.
    entropic : log E exp(aversion × L) / aversion.
    cvar : the mean of L over the worst 1 − level of the paths.
    """

    name: str
    aversion: float
    level: float

    def of(self, losses: Tensor) -> Tensor:
        if self.name == "variance":
            return losses.var(correction=0)
        if self.name == "entropic":
            return ((self.aversion * losses).logsumexp(0) - math.log(len(losses))) / self.aversion
        worst = losses.detach().sort().values[math.floor(self.level * len(losses))]
        return worst + (losses - worst).relu().mean() / (1 - self.level)

    def influence(self, losses: Array) -> Array:
        """Return draws with the risk for their mean and, to first order, for their noise too."""
        risk = self.of(torch.from_numpy(losses)).item()
        if self.name == "variance":
            return np.square(losses - losses.mean())
        if self.name == "entropic":
            return risk + np.expm1(self.aversion * (losses - risk)) / self.aversion
        excess = (losses - np.quantile(losses, self.level)).clip(min=0) / (1 - self.level)
        return risk + excess - excess.mean()

    def price(self, losses: Array) -> tuple[float, float]:
        """Return the cash, and the half-width of its 95 % interval."""
        return mean_and_bar(losses if self.name == "variance" else self.influence(losses))


def mean_and_bar(draws: Array) -> tuple[float, float]:
    moments = RunningMoments()
    moments.add(draws[:, None])
    return moments.mean.item(), moments.half_width.item()
