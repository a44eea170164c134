name: odometry_circle
options: {}
