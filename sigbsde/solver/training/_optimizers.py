"""The optimisers that a scheme may name."""

from functools import partial
from typing import Any

import torch
from pytorch_optimizer import SOAP
from torch import Tensor


class _SOAP(SOAP):
    """SOAP with plain matrix products, which beat the library's contraction on small matrices."""

    def project(self, grad: Tensor, state: Any, *args: Any, **options: Any) -> Tensor:
        bases = state["Q"]
        if grad.ndim == 1 and isinstance(bases[0], list):  # An empty list stands for no basis.
            return grad
        if grad.ndim != 2 or args or not all(isinstance(basis, Tensor) for basis in bases):
            return super().project(grad, state, *args, **options)
        if options.get("project_type", "forward") == "forward":
            return bases[0].T.mm(grad).mm(bases[1])
        return bases[0].mm(grad).mm(bases[1].T)


OPTIMIZERS = {
    # It leaves a smaller residual than Adam, most of all with many states. Its betas are low, since
    # the gradients shrink a hundredfold within a few hundred steps.
    "soap": partial(
        _SOAP,
        betas=(0.85, 0.8),
        precondition_frequency=15,
        max_precondition_dim=160,
        weight_decay=0,
    ),
    "adam": torch.optim.Adam,
}
