"""Paths, their sources, and running functionals."""
