"""Small things that every other package uses.

`arrays` has the array type and the layout of a batch, `errors` the exceptions and warnings, and
`flags` the reasons to doubt a step. `labels`, `reprs` and `fonts` turn names and numbers into text.
`annotations`, `lazy`, `scratch` and `timing` fill gaps in the standard library, and `netcdf_path`
one in the NetCDF library.
"""
