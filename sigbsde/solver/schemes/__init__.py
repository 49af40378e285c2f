"""Time-stepping schemes, and the terms in which they expand the noise."""
