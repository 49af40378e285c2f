"""The terms of ∫∫U dÑ over a segment.

M holds the compensated sums of each basis function of the marks, scaled like P. U's coordinates in
that basis stand beside Z's, as if M were more Brownian motions.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from sigbsde.features._jump_sums import PAIRS
from sigbsde.solver.schemes._terms import Counts, ScaledNoise, Term

# The basis functions that enter products are those whose covariations are known.
_N_CROSSED = len({i for pair in PAIRS for i in pair})


def _jumps(noise: ScaledNoise) -> Tensor:
    assert noise.jumps is not None
    return noise.jumps


class Jump(Term):
    """M, the compensated jump sums."""

    has_jumps, is_linear, size = True, True, 1.0

    def width(self, counts: Counts) -> int:
        return counts.basis

    def values(self, noise: ScaledNoise) -> Tensor:
        return _jumps(noise)

    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        return coefficients.new_zeros(1)

    def u(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        return coefficients


class JumpCross(Term):
    """M p for the first few of M, by which a jump changes Z, and W changes U."""

    has_jumps = is_directed = True

    def width(self, counts: Counts) -> int:
        return min(counts.basis, _N_CROSSED) * counts.directions

    def values(self, noise: ScaledNoise) -> Tensor:
        return (_jumps(noise)[..., :_N_CROSSED, None] * noise.p[..., None, :]).flatten(3)

    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        table = coefficients.unflatten(3, (-1, len(noise.directions)))
        return (table * _jumps(noise)[..., :_N_CROSSED, None]).sum(dim=3)

    def u(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        table = coefficients.unflatten(3, (-1, len(noise.directions)))
        shares = (table * noise.p[..., None, :]).sum(dim=4)
        return pad(shares, (0, _jumps(noise).shape[3] - shares.shape[3]))


class JumpPair(Term):
    """(M·e)² less its quadratic variation, with e the direction of U: a jump rescales U."""

    has_jumps, size = True, 0.1

    def width(self, counts: Counts) -> int:
        return min(counts.basis, 1)

    def values(self, noise: ScaledNoise) -> Tensor:
        assert noise.jump_squares is not None
        own, along = _along_u(noise)
        pairs = [own[..., i] * own[..., j] * (1 + (i < j)) for i, j in PAIRS if j < own.shape[3]]
        variation = torch.stack(pairs, dim=3) * noise.jump_squares[..., : len(pairs)]
        return along.square() - variation.sum(dim=3, keepdim=True)

    def z(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        return coefficients.new_zeros(1)

    def u(self, coefficients: Tensor, noise: ScaledNoise) -> Tensor:
        own, along = _along_u(noise)
        return pad(2 * coefficients * along * own, (0, _jumps(noise).shape[3] - own.shape[3]))


def _along_u(noise: ScaledNoise) -> tuple[Tensor, Tensor]:
    """Return the unit vector e along U's first few coordinates, and M·e."""
    assert noise.mean_u is not None
    own = normalize(noise.mean_u[..., :_N_CROSSED], dim=3, eps=1e-6)
    return own, (own * _jumps(noise)[..., :_N_CROSSED]).sum(dim=3, keepdim=True)


JUMP_TERMS: dict[str, Term] = {"jump": Jump(), "jump_cross": JumpCross(), "jump_pair": JumpPair()}
