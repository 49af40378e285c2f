"""Networks, which map the path so far to numbers at every node."""
