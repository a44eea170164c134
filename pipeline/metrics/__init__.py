"""From stored results to statistics, in memory that does not grow with the runs."""
