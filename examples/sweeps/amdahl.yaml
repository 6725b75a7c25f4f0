# A program of your own, over a grid of arguments and machines.
version: 1
title: Speed-up with part of the work under a lock
workload: amdahl.ts
parameters:
  locked: [5, 20, 50]
cpus: { from: 1, to: 8 }
plot: { x: cpus, y: output }
