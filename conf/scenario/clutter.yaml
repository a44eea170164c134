name: clutter
options: {}
