"""The saved format's version, the packing of users' callables, and safe writing of files."""
