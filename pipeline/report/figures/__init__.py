"""The report's figures, one function for each.

A function's name is the figure's file name, and its docstring is the caption. It returns None if it
has nothing to show. Most take a `view.StudyView`, and `canvas` has the panels, axes and legend.
"""
