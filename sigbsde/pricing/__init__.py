"""`price`: today's figures, by simulating on from the observed path."""
