"""The Monte Carlo pipeline behind the `spf` command. Everything here is private."""
