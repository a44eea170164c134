# Your own: scenario.path names a Python file that defines scenario(**options).
name: file
path: null
options: {}
