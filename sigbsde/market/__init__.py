"""Market data: from dated prices to plain times and values."""
