"""From a filter's likelihood to a model's parameters. docs/fitting.md has the methods."""
