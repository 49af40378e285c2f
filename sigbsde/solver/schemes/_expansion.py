"""A segment's martingale ∫Z dW, as a sum of terms whose coefficients the network gives."""

import math
import operator
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.solver._batches import Batch
from sigbsde.solver._tensors import add_constants, float_tensor
from sigbsde.solver.schemes._jump_terms import JUMP_TERMS
from sigbsde.solver.schemes._survival import survival_of
from sigbsde.solver.schemes._terms import TERMS, Counts, ScaledNoise, Term

# Directions of the nonlinear terms beyond two dimensions. More capture more curvature, with more
# outputs to learn. Saved weights fix their number.
_N_LEARNED_DIRECTIONS = 4


def _total(parts: Iterable[Tensor]) -> Tensor:
    return reduce(operator.add, parts)


class Expansion(nn.Module):
    """The chaos expansion of ∫Z dW on each segment, in the notation of `_terms`.

    Coefficients have shape (n, n_segments, k, n_terms), and Z (n, n_segments, k, n_noises). Under
    jumps, `n_basis` coordinates of U follow Z's own. `integrated` is as in a `Design`.
    """

    slopes: Tensor
    fractions: Tensor
    sizes: Tensor
    jump_gains: Tensor
    x_gains: Tensor
    pair_gains: Tensor
    directions: Tensor
    axes: Tensor | None

    def __init__(
        self,
        names: Sequence[str],
        grid: Grid,
        n_brownian: int,
        generator: torch.Generator,
        axes: Array | None = None,
        n_basis: int = 0,
        jump_rate: float = 1.0,
        integrated: dict[int, float] | None = None,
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
        self.register_buffer("axes", None if axes is None else float_tensor(axes), persistent=False)
        self.columns, gains = list(integrated or ()), list((integrated or {}).values())
        counts = Counts(d, len(spokes), d if axes is None else len(axes), n_basis, len(gains))
        self.terms = [
            term for term in map((TERMS | JUMP_TERMS).__getitem__, names) if term.width(counts)
        ]
        self.widths, self.n_basis = [term.width(counts) for term in self.terms], n_basis
        self.n_terms, self.follows_z = sum(self.widths), any(t.follows_z for t in self.terms)
        if self.follows_z and d > 2:  # The sum of the states is where most payoffs bend.
            self.directions.data[0] = nn.functional.normalize(
                self._from_axes(torch.ones(counts.axes)), dim=0
            )
        starts = np.cumsum([0, *self.widths[:-1]])
        self.axial_starts = starts[[term.is_axial for term in self.terms]]
        # A term along Z takes the whole of a curvature that the others share between d of them.
        sizes = np.repeat(
            [t.size * d ** ((t.follows_z or t.has_jumps) / 2) for t in self.terms], self.widths
        )
        add_constants(
            self,
            slopes=grid.slopes[:, None, None],
            fractions=grid.fractions[:, None, None],
            jump_gains=(jump_rate * grid.lengths[:, None, None]) ** -0.5,
            x_gains=gains,
            pair_gains=np.repeat(gains, d),
            sizes=sizes / math.sqrt(grid.n_segments * d),  # For a standardised Y.
        )

    def noise(
        self, u: Tensor | float, increment: Tensor, tilt: Tensor, coefficients: Tensor | None = None
    ) -> ScaledNoise:
        """Return the noise up to `u`. Terms that lie along Z or U need the `coefficients`."""
        directions = nn.functional.normalize(self.directions, dim=1)
        paths = increment[:, :, None], tilt[:, :, None]
        noise = ScaledNoise(u, *paths, self.slopes, directions, self.axes)
        if self.follows_z and coefficients is not None:
            mean = self._from_axes(coefficients.detach()[..., : self.widths[0]])
            noise.own = nn.functional.normalize(mean, dim=3, eps=1e-6)
        if self.n_basis and coefficients is not None:
            noise.mean_u = dict(self._split(coefficients.detach()))[JUMP_TERMS["jump"]]
        return noise

    def to_middle(self, batch: Batch, coefficients: Tensor) -> ScaledNoise:
        """Return the noise up to the middle point, with the tilt at its mean given ΔW so far."""
        so_far, lean = batch.noise.partial, (self.slopes * (self.fractions - 1) / 2)[:, 0]
        noise = self.noise(self.fractions, so_far, so_far * lean, coefficients)
        if self.columns:
            noise.moves = self.x_moves(batch.x[:, :-1], batch.noise.x_middle)
        if self.n_basis:
            noise.jumps = batch.noise.jump_partial[:, :, None, : self.n_basis] * self.jump_gains
        return noise

    def to_end(self, batch: Batch, coefficients: Tensor) -> ScaledNoise:
        """Return the noise of each whole segment, or of its part before a knock-out."""
        survival = survival_of(batch)

        def summed(name: str) -> Tensor:
            whole = getattr(batch.noise, name)[:, :, None]
            if survival is None:
                return whole
            return survival.stopped(whole, getattr(batch.noise.stopped, name))

        noise = self.noise(1, batch.noise.increment, batch.noise.tilt, coefficients)
        noise.increment, noise.tilt, noise.area = map(summed, ("increment", "tilt", "area"))
        if self.columns:
            noise.moves = self.x_moves(batch.x[:, :-1], batch.x[:, 1:])
            integrals, *squares = summed("x_integral").split(len(self.pair_gains), dim=3)
            noise.x_integral = integrals * self.pair_gains
            noise.x_square = squares[0] * self.pair_gains.square() if squares else None
        if self.n_basis:
            sums = summed("jump")
            noise.jumps = sums[..., : self.n_basis] * self.jump_gains
            noise.jump_squares = sums[..., self.n_basis :] * self.jump_gains.square()
        if survival is not None and batch.noise.stopped is not None:
            whole = pad(self.slopes.sign(), (2, 0))
            whole[..., 0] = 1
            clock = survival.stopped(whole, batch.noise.stopped.clock)
            noise.u, noise.covariance, noise.variance = clock.split(1, dim=3)
        return noise

    def x_moves(self, start: Tensor, later: Tensor) -> Tensor:
        """Return `ScaledNoise.moves`, given x at each segment's `start` and at a `later` point."""
        moves = later - start  # Indexing it by the list would copy that from the host.
        moves = torch.cat([moves[..., :0], *(moves[..., i, None] for i in self.columns)], dim=-1)
        return (moves * self.x_gains)[:, :, None]

    def moves(self, batch: Batch) -> Tensor:
        """Return ΔW and the jump sums, scaled and never stopped, (n, n_segments, n_noises)."""
        if not self.n_basis:
            return batch.noise.increment
        jumps = batch.noise.jump[..., : self.n_basis] * self.jump_gains[:, 0]
        return torch.cat([batch.noise.increment, jumps], dim=2)

    def values(self, batch: Batch, coefficients: Tensor) -> Tensor:
        """Return the terms without their coefficients, (n, n_segments, 1 or k, n_terms)."""
        return self.values_of(self.to_end(batch, coefficients))

    def values_of(self, noise: ScaledNoise) -> Tensor:
        parts = [term.values(noise) for term in self.terms]
        k = max(part.shape[2] for part in parts)
        return torch.cat([part.expand(-1, -1, k, -1) for part in parts], dim=3)

    def martingale(self, coefficients: Tensor, end: ScaledNoise) -> Tensor:
        """Return ∫Z dW over each segment, (n, n_segments, k)."""
        return (coefficients * self.values_of(end)).sum(dim=3)

    def bridge(self, coefficients: Tensor, middle: ScaledNoise, end: ScaledNoise) -> Tensor:
        """Return the linear terms' Brownian bridge M_u − u M_1, at the middle point u."""
        return _total(
            (c * (term.values(middle) - self.fractions * term.values(end))).sum(dim=3)
            for term, c in self._split(coefficients)
            if term.is_linear
        )

    def integrand(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        """Return Z at the point of each segment that `noise` has reached."""
        return self._integrand_of(self._split(coefficients), noise)

    def at_start(self, coefficients: Tensor, u: Tensor | float = 0) -> Tensor:
        """Return Z at the start, or the mean there of the linear terms' Z at a later point `u`."""
        zero = coefficients.new_zeros(1, 1, 1, self.directions.shape[1])
        linear = [(term, c) for term, c in self._split(coefficients) if term.is_linear]
        return self._integrand_of(linear, ScaledNoise(u, zero, zero, self.slopes, self.directions))

    def along(self, coefficients: Tensor, u: Tensor, x: Tensor, parts: Tensor) -> Tensor:
        """Return Z at the fractions `u` (n_segments, m + 1), given `x` and the noise's `parts`."""
        parts, jumps = parts.split([self.directions.shape[1], self.n_basis], dim=3)
        leans = self.slopes * ((u[:, 1:] + u[:, :-1]) / 2 - 0.5)[..., None]
        increments, tilts, jumps = (steps.cumsum(dim=2) for steps in (parts, parts * leans, jumps))
        points = [self.at_start(coefficients, u[:, :1, None])]
        for j in range(parts.shape[2]):
            reached = u[:, j + 1, None, None]
            noise = self.noise(reached, increments[:, :, j], tilts[:, :, j], coefficients)
            noise.jumps, noise.moves = (
                jumps[:, :, j, None],
                self.x_moves(x[:, :, 0], x[:, :, j + 1]),
            )
            points.append(self.integrand(coefficients, noise))
        return torch.stack(points, dim=2)

    def _integrand_of(self, terms: list[tuple[Term, Tensor]], noise: ScaledNoise) -> Tensor:
        """Add up the shares of Z, and then of U, of some terms with their coefficients."""
        shares = [(term, term.z(c, noise)) for term, c in terms]
        parts = [self._from_axes(_total(share for term, share in shares if term.is_axial))]
        if directed := [share for term, share in shares if term.is_directed]:
            parts.append(_total(directed) @ noise.directions)
        parts += [share for term, share in shares if not term.is_axial and not term.is_directed]
        if not self.n_basis:
            return _total(parts)
        u = _total(term.u(c, noise) for term, c in terms if term.has_jumps)
        return torch.cat([_total(parts), u], dim=3)

    def _split(self, coefficients: Tensor) -> list[tuple[Term, Tensor]]:
        return list(zip(self.terms, coefficients.split(self.widths, dim=3), strict=True))

    def _from_axes(self, shares: Tensor) -> Tensor:
        return shares if self.axes is None else shares @ self.axes
