"""Hedging from prices alone, with no model."""
