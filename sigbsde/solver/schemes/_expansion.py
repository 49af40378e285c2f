"""A segment's martingale ∫Z dW, as a sum of terms whose coefficients the network gives."""

import math
import operator
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor, nn

from sigbsde.signatures._grid import Grid
from sigbsde.solver._batches import Batch
from sigbsde.solver._tensors import add_constants
from sigbsde.solver.schemes._terms import TERMS, Noise, Term

_N_LEARNED_DIRECTIONS = 4


def _total(parts: Iterable[Tensor]) -> Tensor:
    return reduce(operator.add, parts)


class Expansion(nn.Module):
    """Coefficients have shape (n, n_segments, k, n_terms), and Z (n, n_segments, k, n_brownian)."""

    slopes: Tensor
    fractions: Tensor
    sizes: Tensor
    directions: Tensor

    def __init__(
        self, names: Sequence[str], grid: Grid, n_brownian: int, generator: torch.Generator
    ) -> None:
        super().__init__()
        d = n_brownian
        if d <= 2:  # These directions span every polynomial in ΔW up to the third degree.
            angles = torch.arange(d * d) * math.pi / 4
            spokes = torch.stack([angles.cos(), angles.sin()], dim=1)[:, :d]
            self.register_buffer("directions", spokes, persistent=False)
        else:
            spokes = torch.randn(_N_LEARNED_DIRECTIONS, d, generator=generator) / math.sqrt(d)
            self.directions = nn.Parameter(spokes)
        self.terms = [TERMS[name] for name in names if TERMS[name].width(d, len(spokes))]
        self.widths = [term.width(d, len(spokes)) for term in self.terms]
        self.n_terms = sum(self.widths)
        sizes = np.repeat([term.size for term in self.terms], self.widths)
        add_constants(
            self,
            slopes=grid.slopes[:, None, None],
            fractions=grid.fractions[:, None, None],
            sizes=sizes / math.sqrt(grid.n_segments * d),  # For a standardised Y.
        )

    def noise(self, u: Tensor | float, increment: Tensor, tilt: Tensor) -> Noise:
        directions = nn.functional.normalize(self.directions, dim=1)
        return Noise(u, increment[:, :, None], tilt[:, :, None], self.slopes, directions)

    def martingale(self, coefficients: Tensor, batch: Batch) -> Tensor:
        """∫Z dW over each segment, (n, n_segments, k)."""
        return (coefficients * self.values(batch)).sum(dim=3)

    def values(self, batch: Batch) -> Tensor:
        """The terms themselves, (n, n_segments, 1, n_terms)."""
        noise = self._whole(batch)
        return torch.cat([term.values(noise, batch) for term in self.terms], dim=3)

    def integrand(self, coefficients: Tensor, noise: Noise) -> Tensor:
        """Z at the point that `noise` has reached."""
        shares = [(term, term.z(c, noise)) for term, c in self._split(coefficients)]
        parts = [share for term, share in shares if term.is_linear]
        if directed := [share for term, share in shares if term.is_directed]:
            parts.append(_total(directed) @ noise.directions)
        parts += [share for term, share in shares if not term.is_linear and not term.is_directed]
        return _total(parts)

    def at_start(self, coefficients: Tensor) -> Tensor:
        zero = coefficients.new_zeros(1, 1, 1, self.directions.shape[1])
        noise = Noise(0, zero, zero, self.slopes, self.directions)
        return _total(term.z(c, noise) for term, c in self._split(coefficients) if term.is_linear)

    def at_middle(self, coefficients: Tensor, batch: Batch) -> Tensor:
        return self.integrand(coefficients, self._first_part(batch))

    def at_end(self, coefficients: Tensor, batch: Batch) -> Tensor:
        return self.integrand(coefficients, self._whole(batch))

    def bridge(self, coefficients: Tensor, batch: Batch) -> Tensor:
        """How far the linear terms are from a straight line, at the middle point."""
        part, whole = self._first_part(batch), self._whole(batch)
        return _total(
            c * (term.values(part, batch) - self.fractions * term.values(whole, batch))
            for term, c in self._split(coefficients)
            if term.is_linear
        ).sum(dim=3)

    def _split(self, coefficients: Tensor) -> Iterable[tuple[Term, Tensor]]:
        return zip(self.terms, coefficients.split(self.widths, dim=3), strict=True)

    def _first_part(self, batch: Batch) -> Noise:
        """ΔW up to the middle point, and the mean of the tilt so far given that."""
        lean = (self.slopes * (self.fractions - 1) / 2)[:, 0]
        return self.noise(self.fractions, batch["partial"], batch["partial"] * lean)

    def _whole(self, batch: Batch) -> Noise:
        return self.noise(1, batch["increment"], batch["tilt"])
