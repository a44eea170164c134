"""Reads a table as instruments write it, and as people save it.

`formats`, `sheet` and `header` turn a file into rows, and `columns` matches those to names.
`cells`, `dates`, `zones` and `clock` read the values. `suspicions` refuses those that seem to
mean something else, until one of the `keys` settles it.
"""
