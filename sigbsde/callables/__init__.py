"""Copying, hashing and calling users' functions, so that later edits do not change a fit."""
