name: manoeuvring
options: {}
