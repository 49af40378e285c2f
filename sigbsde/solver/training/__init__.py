"""Training a scheme with skorch."""
