"""A χ² gate that rejects outliers, and never locks a filter out.

A measurement that fails the χ² test (`chi_square`) is usually an outlier. But the failure may be
the filter's fault, and a plain gate would then reject all that follows. There are two remedies:

- The state may have jumped. So after a few failures in a row, a component is accepted whatever its
  innovation, until it passes again. That is in `gate`, which is the place to begin.
- Earlier outliers may have been accepted. So from the second failure in a row, the recent steps
  (`step`) are filtered again without the suspect measurements. That is in `hindsight`.
"""
