"""Users' callables: fixing them as they are, and telling them apart."""
