"""The zero-mean, unit-variance iterated integrals that ∫Z dW is expanded in.

Each segment is rescaled to u in [0, 1]. P = ΔW and Q = ∫slope (u − ½) dW are standard normal
vectors, p and q their components along a few directions, and Hₙ the normalised Hermite polynomials.
Each term is a known stochastic integral, so it knows its value and its share of Z.

Saved weights follow the terms that their design lists, so a released term never changes. Nor
does its class's name: a saved callable that holds coupled paths holds their policy's terms too.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from sigbsde.features._noise import area_pairs

_ROOT_2, _ROOT_6, _ROOT_24 = math.sqrt(2), math.sqrt(6), math.sqrt(24)


@dataclass
class ScaledNoise:
    """The Brownian path up to the point u of each segment.

    increment, tilt : P and Q so far, (n, n_segments, 1, n_brownian).
    slopes : the slope in Q, which is 0 on a segment of one step.
    directions : unit vectors, (n_directions, n_brownian).
    axes : unit vectors that span W, (n_axes, n_brownian), or None for W's own.
    own : the direction of the segment's mean Z, (n, n_segments, k, n_brownian), or zero.
    area : the Lévy areas, if they are known.
    covariance, variance : Cov(P, Q) and Var(Q), where a knock-out has stopped them.
    jumps, jump_squares : M so far, and the covariations of its `PAIRS`.
    mean_u : the coefficients of M.
    moves, x_integral : the standardised moves so far of x's integrated columns, and their ∫· dW.
    x_square : the same integral of their squares.
    """

    u: Tensor | float
    increment: Tensor
    tilt: Tensor
    slopes: Tensor
    directions: Tensor
    axes: Tensor | None = None
    own: Tensor | None = None
    area: Tensor | None = None
    covariance: Tensor | float = 0.0
    variance: Tensor | None = None
    jumps: Tensor | None = None
    jump_squares: Tensor | None = None
    mean_u: Tensor | None = None
    moves: Tensor | None = None
    x_integral: Tensor | None = None
    x_square: Tensor | None = None

    def along_axes(self, values: Tensor) -> Tensor:
        return values if self.axes is None else values @ self.axes.T

    @cached_property
    def axial(self) -> Tensor:
        return self.along_axes(self.increment)

    @cached_property
    def along_own(self) -> tuple[Tensor, Tensor, Tensor]:
        """The direction `own`, P along it, and its squared length, which is 1 or 0."""
        assert self.own is not None
        p, length = ((self.own * v).sum(dim=3, keepdim=True) for v in (self.increment, self.own))
        return self.own, p, length

    @cached_property
    def weight(self) -> Tensor:
        """dQ / dW."""
        return self.slopes * (self.u - 0.5)

    @cached_property
    def p(self) -> Tensor:
        return self.increment @ self.directions.T

    @cached_property
    def q(self) -> Tensor:
        return self.tilt @ self.directions.T

    @cached_property
    def square(self) -> Tensor:
        return self.p * self.p


class Counts(NamedTuple):
    """The numbers of Brownian motions, directions, axes, marks' functions and x's integrands."""

    brownian: int
    directions: int
    axes: int
    basis: int
    integrated: int


class Term(ABC):
    """One kind of term. There are `width` of them, each with a coefficient."""

    #: Whether there is one for each direction, with its share of Z along that direction.
    is_directed: ClassVar[bool] = False
    #: Whether there is one for each axis, with its share of Z along that axis.
    is_axial: ClassVar[bool] = False
    #: Whether it lies along the segment's own Z, which the coefficients of P give.
    follows_z: ClassVar[bool] = False
    #: Whether it is linear in the noise. Only such terms have a share of Z or U at u = 0.
    is_linear: ClassVar[bool] = False
    #: Whether it has a share of U.
    has_jumps: ClassVar[bool] = False
    #: A coefficient's likely size relative to P's, which scales the network's output.
    size: ClassVar[float] = 0.3

    def width(self, counts: Counts) -> int:
        return counts.directions if self.is_directed else counts.axes if self.is_axial else 1

    @abstractmethod
    def values(self, noise: ScaledNoise) -> Tensor:
        """Return the terms' values up to u, (n, n_segments, 1 or k, width)."""

    @abstractmethod
    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        """Return the terms' share of Z at u, by Brownian motion, by axis or by direction."""

    def u(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        """Return the terms' share of U's coordinates, if `has_jumps`."""
        raise NotImplementedError


class Increment(Term):
    """P, the increment of W."""

    is_axial, is_linear, size = True, True, 1.0

    def values(self, noise: ScaledNoise) -> Tensor:
        return noise.axial

    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        return coefficients


class Tilt(Term):
    """Q, the tilt ∫(s − centre) dW."""

    is_axial = is_linear = True

    def values(self, noise: ScaledNoise) -> Tensor:
        return noise.along_axes(noise.tilt)

    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        return coefficients * noise.weight


class Hermite2(Term):
    """H₂(p)."""

    is_directed = True

    def values(self, noise: ScaledNoise) -> Tensor:
        return (noise.square - noise.u) / _ROOT_2

    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        return coefficients * noise.p * _ROOT_2


class Hermite3(Term):
    """H₃(p)."""

    is_directed = True

    def values(self, noise: ScaledNoise) -> Tensor:
        return noise.p * (noise.square - 3 * noise.u) / _ROOT_6

    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        return coefficients * (noise.square - noise.u) * (3 / _ROOT_6)


class Hermite4(Term):
    """H₄(p)."""

    is_directed = True

    def values(self, noise: ScaledNoise) -> Tensor:
        return (noise.square * (noise.square - 6 * noise.u) + 3 * noise.u**2) / _ROOT_24

    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        return coefficients * noise.p * (noise.square - 3 * noise.u) * (4 / _ROOT_24)


class Product(Term):
    """p q."""

    is_directed = True

    def values(self, noise: ScaledNoise) -> Tensor:
        return noise.p * noise.q - noise.covariance

    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        return coefficients * (noise.q + noise.weight * noise.p)


class TiltSquare(Term):
    """H₂(q)."""

    is_directed = True

    def values(self, noise: ScaledNoise) -> Tensor:
        variance = noise.slopes.sign() if noise.variance is None else noise.variance
        return (noise.q * noise.q - variance) / _ROOT_2

    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        return coefficients * noise.q * (noise.weight * _ROOT_2)


class AxisSquare(Term):
    """H₂ of P along each axis. In two dimensions or fewer, the directions span these already."""

    is_axial = True

    def width(self, counts: Counts) -> int:
        return counts.axes if counts.brownian > 2 else 0

    def values(self, noise: ScaledNoise) -> Tensor:
        return (noise.axial.square() - noise.u) / _ROOT_2

    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        return coefficients * noise.axial * _ROOT_2


class AxisCube(Term):
    """H₃ of P along each axis."""

    is_axial, size = True, 0.15

    def values(self, noise: ScaledNoise) -> Tensor:
        return noise.axial * (noise.axial.square() - 3 * noise.u) / _ROOT_6

    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        return coefficients * (noise.axial.square() - noise.u) * (3 / _ROOT_6)


class OwnSquare(Term):
    """H₂ of P along Z. With the axes' squares it spans the Hessian of a soft maximum."""

    follows_z = True

    def values(self, noise: ScaledNoise) -> Tensor:
        _, p, length = noise.along_own
        return (p * p - noise.u * length) / _ROOT_2

    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        own, p, _ = noise.along_own
        return own * (coefficients * p * _ROOT_2)


class OwnCube(Term):
    """H₃ of P along Z."""

    follows_z, size = True, 0.15

    def values(self, noise: ScaledNoise) -> Tensor:
        _, p, length = noise.along_own
        return p * (p * p - 3 * noise.u * length) / _ROOT_6

    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        own, p, length = noise.along_own
        return own * (coefficients * (p * p - noise.u * length) * (3 / _ROOT_6))


class Area(Term):
    """The Lévy areas ∫ W^j dW^k − W^k dW^j."""

    def width(self, counts: Counts) -> int:
        return len(area_pairs(counts.brownian))

    def values(self, noise: ScaledNoise) -> Tensor:
        assert noise.area is not None
        return noise.area

    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        path = noise.increment.unbind(-1)
        shares: list[Tensor | float] = [0.0] * len(path)
        for (j, k), area in zip(area_pairs(len(path)), coefficients.unbind(-1), strict=True):
            shares[k], shares[j] = shares[k] + area * path[j], shares[j] - area * path[k]
        return torch.stack([torch.as_tensor(share) for share in shares], dim=-1)


class XIntegral(Term):
    """∫(x_s − x_0) dW, for some columns of x and each Brownian motion.

    Z varies smoothly with x. But a running extreme moves as the root of time, which polynomials in
    W and time cannot follow. Without this term they misplace Z at the segment's start.
    """

    size, power = 1.0, 1

    def width(self, counts: Counts) -> int:
        return counts.integrated * counts.brownian

    def values(self, noise: ScaledNoise) -> Tensor:
        assert noise.x_integral is not None
        return noise.x_integral

    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        assert noise.moves is not None
        slopes = coefficients.unflatten(3, (noise.moves.shape[3], -1))
        return (slopes * noise.moves[..., None] ** self.power).sum(dim=3)


class XSquare(XIntegral):
    """∫(x_s − x_0)² dW. A rough variance moves so far within a segment that Z bends in it."""

    size, power = 0.3, 2

    def values(self, noise: ScaledNoise) -> Tensor:
        assert noise.x_square is not None
        return noise.x_square


TERMS: dict[str, Term] = {
    "increment": Increment(),
    "tilt": Tilt(),
    "hermite2": Hermite2(),
    "hermite3": Hermite3(),
    "hermite4": Hermite4(),
    "product": Product(),
    "tilt_square": TiltSquare(),
    "axis_square": AxisSquare(),
    "area": Area(),
    "axis_cube": AxisCube(),
    "own2": OwnSquare(),
    "own3": OwnCube(),
    "x_integral": XIntegral(),
    "x_square": XSquare(),
}
