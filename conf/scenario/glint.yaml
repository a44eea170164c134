name: glint
options: {}
