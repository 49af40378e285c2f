"""A value and its error from fresh paths, as sums that can be merged."""
