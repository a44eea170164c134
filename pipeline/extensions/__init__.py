"""What particular kinds of scenario add to a study and its report, a package for each.

`pipeline.system.extensions` defines the protocol and finds these packages. Every worker imports
each one's `__init__.py`, which must therefore leave its report's modules until they are needed.
"""
