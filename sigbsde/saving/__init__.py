"""The saved format: its version, and the packing of users' callables."""
