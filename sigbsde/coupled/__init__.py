"""Equations whose paths depend on their solution: coupled, second-order and mean-field ones."""
