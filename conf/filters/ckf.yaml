ckf:
  class: CKF
