spfx:
  class: SPFX
