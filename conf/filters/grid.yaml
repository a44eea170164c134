grid:
  class: Grid
