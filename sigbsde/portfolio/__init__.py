"""Trades on their own dates and underlyings, restated as one problem that starts today."""
