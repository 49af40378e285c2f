"""Where the classes and functions that saved files name are now.

A pickle names each of them by its module, and a user's callable may hold almost any. Whatever
moves or is renamed after a release gets a row here.
"""

import pickle
from typing import Any

# A key is a whole module, or one name in it. A name's own row comes before its module's.
_RENAMES = {
    "sigbsde._persistence": "sigbsde.saving._packing",
    "sigbsde.features._subsegments": "sigbsde.features._interior_points",
    "sigbsde.market._curve:_OwnRate": "builtins:float",
    "sigbsde.models._following": "sigbsde.coupled._following",
    "sigbsde.models._local_volatility:VolatilityTable": (
        "sigbsde.market._volatility_table:VolatilityTable"
    ),
    "sigbsde.models._mean_field": "sigbsde.coupled._following_mean",
    "sigbsde.models._mean_field:OnOwnColumns": "sigbsde.models._coupled:OnOwnColumns",
    "sigbsde.models._uncertain_volatility:FollowingStocks": (
        "sigbsde.coupled._following:FollowingStocks"
    ),
    "sigbsde.paths._conditional_mean": "sigbsde.coupled._conditional_mean",
    "sigbsde.paths._dynamics:Dynamics": "sigbsde.saving.legacy._paths:SavedDynamics",
    "sigbsde.paths._jumps:Events": "sigbsde.paths._jumps:JumpEvents",
    "sigbsde.solving._learned_policy": "sigbsde.coupled._learned_policy",
}
# The methods of models.
_METHODS = {
    "_diffusion_at": "diffusion_at",
    "_integrate_at": "evolve",
    "_jump_moves": "jump_moves",
    "_loadings": "loadings",
    "_remembering": "after",
    "_starts": "starts",
}


class RenamingUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        owner, dot, member = name.partition(".")  # A method is named after its class.
        if module.startswith("sigbsde.models."):
            member = _METHODS.get(member, member)
        if renamed := _RENAMES.get(f"{module}:{owner}"):
            module, owner = renamed.split(":")
        return super().find_class(_RENAMES.get(module, module), owner + dot + member)
