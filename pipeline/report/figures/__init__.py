"""One function a figure. Its docstring is the caption; with nothing to show it returns None."""
