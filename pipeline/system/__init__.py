"""Services of the machine and the process, on which the rest of the pipeline builds.

    errors       The three ways in which a command can fail, and their messages.
    user_code    Loads the user's Python files, and tells them from installed ones.
    audit        Records which files a block of code opens.
    pickling     Sends the user's code to workers.
    extensions   The hook through which a kind of scenario extends the pipeline.
    versions     The versions that every worker and every resumed run must share.

`resources`, `threads`, `time_limit` and `garbage` govern the use of the machine, and `progress`
draws the progress bar.
"""
