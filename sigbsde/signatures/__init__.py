"""Signatures and log-signatures of segments of paths."""
