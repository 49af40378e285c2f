"""The max-call's and Allen–Cahn's reference values, by finite differences on three grids."""

import oracles
from harness import show
from heston_pde import extrapolate

from sigbsde import problems


def main():
    max_call = [oracles.bermudan_max_call(100 * n, 90 * n) for n in (1, 2, 4)]
    allen_cahn = [oracles.allen_cahn(400 * n) for n in (1, 2, 4)]
    rows = [
        [name, *(f"{v:.6g}" for v in (*values, extrapolate(*values[1:]), problem.reference))]
        for name, problem, values in (
            ("max-call", problems.bermudan_max_call(), max_call),
            ("Allen–Cahn", problems.allen_cahn(), allen_cahn),
        )
    ]
    show("references", ["", "coarse", "medium", "fine", "extrapolated", "reference"], rows)
