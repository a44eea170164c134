name: unknown_constants
options: {}
