"""The saved format of the solver, and its migrations."""
