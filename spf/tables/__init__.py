"""Reads a table as people really save it.

`source` decodes the file, `sheet` finds the header and the rows, `headings` matches columns
to the names that are wanted, `cells` reads numbers and times, and `columns` joins these.
"""
