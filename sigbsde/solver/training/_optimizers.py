"""The optimisers that a scheme may name."""

from torch.optim import Adam

from sigbsde.solver.training._soap import SOAP

# SOAP leaves a smaller residual than Adam, most of all with many states.
OPTIMIZERS = {"soap": SOAP, "adam": Adam}
