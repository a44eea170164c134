"""Reads a table as instruments write it, and as people save it.

`formats`, `sheet` and `header` turn a file into rows, and `columns` matches those to names.
`cells`, `dates` and `clock` read the values, and `suspicions` doubts them. `keys` settles doubts.
"""
