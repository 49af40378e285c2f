"""A portfolio that is solved and valued one trade at a time."""
