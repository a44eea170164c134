ekf:
  class: EKF
