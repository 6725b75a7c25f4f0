# A big core and a little one, with jobs that vary. Each --seed gives another run.
cpus: 2
speeds: [1, 0.5]
duration: 2s
tasks:
  - { name: control, C: 2, T: 10, demand: [1, 2], jitter: 500us, cpus: 0 }
  - { name: vision, C: 20, T: 33, demand: [12, 20], cpus: 0 }
  - { name: alarm, C: 1, T: 20, D: 5, sporadic: 80, cpus: 1, policy: deadline }
  - { name: telemetry, C: 15, T: 100, cpus: 1 }
