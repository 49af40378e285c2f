"""The terms of ∫∫U dÑ over a segment.

M holds the compensated sums of each basis function of the marks, scaled like P. U's coordinates in
that basis stand beside Z's, as if M were more Brownian motions.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbsde.signatures._compensated import PAIRS
from sigbsde.solver.schemes._terms import Counts, Noise, Term

_N_CROSSED = 3


def _jumps(noise: Noise) -> Tensor:
    assert noise.jumps is not None
    return noise.jumps


class Jump(Term):
    """M."""

    has_jumps, is_linear, size = True, True, 1.0

    def width(self, counts: Counts) -> int:
        return counts.basis

    def values(self, noise: Noise) -> Tensor:
        return _jumps(noise)

    def z(self, coefficients: Tensor, noise: Noise) -> Tensor:
        return coefficients.new_zeros(1)

    def u(self, coefficients: Tensor, noise: Noise) -> Tensor:
        return coefficients


class JumpCross(Term):
    """M p, for the first few of M: a jump changes Z, and W changes U."""

    has_jumps = is_directed = True

    def width(self, counts: Counts) -> int:
        return min(counts.basis, _N_CROSSED) * counts.directions

    def values(self, noise: Noise) -> Tensor:
        return (_jumps(noise)[..., :_N_CROSSED, None] * noise.p[..., None, :]).flatten(3)

    def z(self, coefficients: Tensor, noise: Noise) -> Tensor:
        table = coefficients.unflatten(3, (-1, len(noise.directions)))
        return (table * _jumps(noise)[..., :_N_CROSSED, None]).sum(dim=3)

    def u(self, coefficients: Tensor, noise: Noise) -> Tensor:
        table = coefficients.unflatten(3, (-1, len(noise.directions)))
        shares = (table * noise.p[..., None, :]).sum(dim=4)
        return pad(shares, (0, _jumps(noise).shape[3] - shares.shape[3]))


class JumpPair(Term):
    """Products of the first two of M, less their covariations: a jump changes U."""

    has_jumps, size = True, 0.1

    def width(self, counts: Counts) -> int:
        return sum(j < counts.basis for _, j in PAIRS)

    def values(self, noise: Noise) -> Tensor:
        assert noise.jump_squares is not None
        jumps = _jumps(noise).unbind(3)
        products = [jumps[i] * jumps[j] for i, j in PAIRS if j < len(jumps)]
        return torch.stack(products, dim=3) - noise.jump_squares[..., : len(products)]

    def z(self, coefficients: Tensor, noise: Noise) -> Tensor:
        return coefficients.new_zeros(1)

    def u(self, coefficients: Tensor, noise: Noise) -> Tensor:
        jumps = _jumps(noise).unbind(3)
        shares = [torch.zeros_like(coefficients[..., 0] * jumps[0])] * len(jumps)
        for (i, j), coefficient in zip(PAIRS, coefficients.unbind(3), strict=False):
            shares[i] = shares[i] + coefficient * jumps[j]
            shares[j] = shares[j] + coefficient * jumps[i]
        return torch.stack(shares, dim=3)


JUMP_TERMS: dict[str, Term] = {"jump": Jump(), "jump_cross": JumpCross(), "jump_pair": JumpPair()}
