sis_ukf:
  class: SISUKF
