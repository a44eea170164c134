"""From a command line to checked, fully written-out settings."""
