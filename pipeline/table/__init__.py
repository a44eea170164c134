"""Read a table of recorded measurements, as people really save it.

`source` decodes the file, `sheet` finds the header and the rows, `headings` matches columns
to the model's names, `cells` reads numbers and times, and `recording` puts them in a scenario.
"""

from pipeline.table.recording import read_recording

__all__ = ["read_recording"]
