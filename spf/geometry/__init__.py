"""The geometry of states and readings that hold angles or rotations.

`space` has the operations ⊞ and ⊟, and the mean. `charts` gives rotations the local coordinates in
which the filters work, so that no filter needs to know of them.
"""
