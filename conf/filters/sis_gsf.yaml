sis_gsf:
  class: SISGSF
