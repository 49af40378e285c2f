"""From segments to Y and Z."""
