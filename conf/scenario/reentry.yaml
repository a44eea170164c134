name: reentry
options: {}
