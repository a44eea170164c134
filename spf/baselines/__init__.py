"""What filters are measured against: the exact posterior and the Cramér-Rao bound."""
