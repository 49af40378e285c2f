"""What `solve` and `price` share: a problem's survey, its grids, their samples and the loop."""
