"""What a worker does: realize the scenario, run the filters on it, and score them."""
