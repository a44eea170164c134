"""A study from start to end: its objects, the scheduler of its tasks, and its run."""
