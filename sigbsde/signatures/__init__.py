"""From paths to the signatures of their segments."""
