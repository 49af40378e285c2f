"""What a contract says: its dates and its events. It knows no model and no network."""
