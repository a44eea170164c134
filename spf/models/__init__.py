"""State-space models as a user writes them, and as a filter meets them at each step."""
