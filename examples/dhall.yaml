# Dhall's effect: under global EDF, two light tasks make a heavy one late on a machine that is
# far from full. `rtemu analyze dhall.yaml --partition first` pins them so that none is.
cpus: 2
duration: 1s
tasks:
  - { name: light1, C: 10, T: 100, policy: deadline }
  - { name: light2, C: 10, T: 100, policy: deadline }
  - { name: heavy, C: 100, T: 105, policy: deadline }
