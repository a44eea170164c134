ukf:
  class: UKF
