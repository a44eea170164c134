"""Probability distributions over batches of states, and ways to draw from them."""
