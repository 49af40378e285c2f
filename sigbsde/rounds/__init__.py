"""`solve`: fitting in rounds, until an error bar that covers everything is narrow enough."""
