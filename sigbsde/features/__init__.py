"""The transformer: one pass over paths that gathers all that the solver reads."""
