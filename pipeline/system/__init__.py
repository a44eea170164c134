"""This machine and this process: cores, threads, time limits, and the user's own code."""
