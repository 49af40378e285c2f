"""The ``sigbsde`` command."""
