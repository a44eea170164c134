name: projectile
options: {}
