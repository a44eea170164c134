sqmc:
  class: SQMC
