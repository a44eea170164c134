"""From stored results to report.html, its figures, and the tables beside it.

Begin with `writing`. `study` is the report on one study, `sweep` compares several, and `sections`
lays out the page of either. `verdict`, `notes` and `method` write the sentences, `tables` the
tables, and `figures/` has a function for each figure, which `gallery` saves. `page`, `terminal`,
`latex` and `spreadsheets` are the output formats, and `files` replaces an earlier report. `tuning`
shows the trials, `style`, `formatting` and `typeface` set the look, and `background` draws
figures in other processes.
"""
