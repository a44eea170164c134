"""Reads a table as instruments write it, and as people save it.

Begin with `frame.read_table`. A file goes through these stages:

- `source` decodes it, and `formats` tells text from a `workbook`, Parquet or NetCDF.
- `sheet` splits it into rows, among which `header` finds the header.
- `columns` matches the `headings` to the names that are wanted.
- `cells` reads the numbers, and `times` the times, with `dates` and `zones`.
- `clock` puts the times of several files on one clock.
- `plausibility` refuses values that seem to mean something else, until `keys` settle it.
"""
