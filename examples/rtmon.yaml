# "greedy" computes far more than it declares. Its budget keeps that from harming "control".
cpus: 1
duration: 1s
tasks:
  - { name: greedy, C: 20, T: 100, demand: 150, rtmon: true }
  - { name: control, C: 120, T: 200, rtmon: true }
