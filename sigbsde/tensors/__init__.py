"""NumPy's arrays on torch tensors, for gradients and for other devices."""
