"""The pipeline's side of the Python interface, which `spf.studies` calls.

`study` runs `spf.study`, `results` holds what that and `spf.load` return, and `draws` keeps the
file of `spf.infer`. `replay` repeats one stored run.
"""
