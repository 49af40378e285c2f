"""Paths, the models that generate them, and running functionals."""
