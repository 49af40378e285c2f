"""Values between the nodes: a second network, which bridges from one node to the next."""
