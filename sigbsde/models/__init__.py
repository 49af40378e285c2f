"""Forward models, one a file."""
