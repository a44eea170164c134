"""The verdict: the cheapest filter that can be trusted, and that no other beats by much.

Each filter competes once for each of its particle counts, and such a pair is called a cell.

1. `criterion` chooses one score for the study, and a margin within which two scores tie.
2. `trust` rules out the cells that fail, lose track, or misjudge their own uncertainty. On
   recorded data, `model_check` also tests their innovations.
3. `ranking` compares the rest by paired tests (`pipeline.metrics.sign_flip`), finds those that are
   shown to be within the margin of all the others, and recommends the cheapest.

`best_value` compares the jobs of a sweep in the same way.

Begin with `ranking.Ranking`. `pipeline.report.verdict` puts its result into sentences.
"""
