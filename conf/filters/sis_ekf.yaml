sis_ekf:
  class: SISEKF
