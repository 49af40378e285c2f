"""A segment's martingale ∫Z dW, as a sum of zero-mean, unit-variance iterated integrals.

Each segment is rescaled to u in [0, 1]. With the standard normal vectors P = ΔW and
Q = ∫slope (u − ½) dW, and their components p and q along a few directions, the terms are

    P, Q | H₂(p), H₃(p), H₄(p), p q, H₂(q) | H₂ of each P_j | Lévy areas

with Hₙ the normalised Hermite polynomials. Each is a known stochastic integral, so the
coefficients also give Z at any point of the segment.
"""

import math

import torch
from torch import Tensor, nn

from sigbsde.signatures._grid import Grid
from sigbsde.signatures._noise import area_pairs
from sigbsde.solver._batches import Batch
from sigbsde.solver._equation import float_tensor

_N_LEARNED_DIRECTIONS = 4
_ROOT_2, _ROOT_6, _ROOT_24 = math.sqrt(2), math.sqrt(6), math.sqrt(24)


class Expansion(nn.Module):
    """Coefficients have shape (n, n_segments, k, n_terms)."""

    slopes: Tensor
    fractions: Tensor
    sizes: Tensor
    rotations: Tensor
    directions: Tensor

    def __init__(self, grid: Grid, n_brownian: int, generator: torch.Generator) -> None:
        super().__init__()
        d, pairs = n_brownian, area_pairs(n_brownian)
        if d <= 2:  # These directions span every polynomial in P up to the third degree.
            angles = torch.arange(d * d) * math.pi / 4
            spokes = torch.stack([angles.cos(), angles.sin()], dim=1)[:, :d]
            self.register_buffer("directions", spokes, persistent=False)
        else:
            spokes = torch.randn(_N_LEARNED_DIRECTIONS, d, generator=generator) / math.sqrt(d)
            self.directions = nn.Parameter(spokes)
        self.widths = [d, d, *[len(spokes)] * 5, d if d > 2 else 0, len(pairs)]
        self.n_terms = sum(self.widths)

        rotations = torch.zeros(len(pairs), d, d)
        for position, (j, k) in enumerate(pairs):
            rotations[position, j, k], rotations[position, k, j] = 1, -1
        # What a coefficient's size is likely to be, for a standardised Y.
        first = 1 / math.sqrt(grid.n_segments * d)
        sizes = torch.full((self.n_terms,), first * 0.3)
        sizes[:d] = first
        buffers = {
            "slopes": float_tensor(grid.slopes)[:, None, None],
            "fractions": float_tensor(grid.fractions)[:, None, None],
            "sizes": sizes,
            "rotations": rotations,
        }
        for name, values in buffers.items():
            self.register_buffer(name, values, persistent=False)

    def _unit_directions(self) -> Tensor:
        return nn.functional.normalize(self.directions, dim=1)

    def martingale(self, coefficients: Tensor, batch: Batch) -> Tensor:
        """∫Z dW over each segment, (n, n_segments, k)."""
        increment, tilt, directions = batch["increment"], batch["tilt"], self._unit_directions().T
        p, q = increment @ directions, tilt @ directions
        square = p * p
        terms = [
            increment,
            tilt,
            (square - 1) / _ROOT_2,
            p * (square - 3) / _ROOT_6,
            (square * (square - 6) + 3) / _ROOT_24,
            p * q,
            (q * q - self.slopes[:, 0].sign()) / _ROOT_2,  # Q is 0 on a segment of one step.
            (increment[..., : self.widths[7]].square() - 1) / _ROOT_2,
            batch["area"],
        ]
        return (coefficients * torch.cat(terms, dim=2)[:, :, None]).sum(dim=3)

    def at_start(self, coefficients: Tensor) -> Tensor:
        """Z at u = 0, (n, n_segments, k, n_brownian), where only the first-order terms count."""
        level, tilt = coefficients.split(self.widths, dim=3)[:2]
        return level - tilt * (self.slopes / 2)

    def at_middle(self, coefficients: Tensor, batch: Batch) -> Tensor:
        return self._integrand(coefficients, self.fractions, *self._up_to_middle(batch))

    def at_end(self, coefficients: Tensor, batch: Batch) -> Tensor:
        return self._integrand(coefficients, 1, *self._up_to_end(batch))

    def bridge(self, coefficients: Tensor, batch: Batch) -> Tensor:
        """How far the first-order terms are from a straight line, at the middle point."""
        parts = zip(
            coefficients.split(self.widths, dim=3),
            self._up_to_middle(batch),
            self._up_to_end(batch),
            strict=False,
        )
        first, second = ((c * (part - self.fractions * whole)) for c, part, whole in parts)
        return (first + second).sum(dim=3)

    def _up_to_middle(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """P so far, and the mean of Q so far given that."""
        partial = batch["partial"][:, :, None]
        return partial, partial * (self.slopes * (self.fractions - 1) / 2)

    def _up_to_end(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return batch["increment"][:, :, None], batch["tilt"][:, :, None]

    def _integrand(
        self, coefficients: Tensor, u: Tensor | float, increment: Tensor, tilt: Tensor
    ) -> Tensor:
        level, lean, h2, h3, h4, pq, qq, diagonal, area = coefficients.split(self.widths, dim=3)
        directions, weight = self._unit_directions(), self.slopes * (u - 0.5)
        p, q = increment @ directions.T, tilt @ directions.T
        square = p * p
        along = (
            h2 * p * _ROOT_2
            + h3 * (square - u) * (3 / _ROOT_6)
            + h4 * p * (square - 3 * u) * (4 / _ROOT_24)
            + pq * (q + weight * p)
            + qq * q * (weight * _ROOT_2)
        )
        z = level + lean * weight + along @ directions
        if diagonal.shape[3]:
            z += diagonal * increment * _ROOT_2
        for position, rotation in enumerate(self.rotations):
            z += area[..., position, None] * (increment @ rotation)
        return z
