# What a context switch costs global and partitioned EDF, as the machine grows.
version: 1
title: Global and partitioned EDF, with overheads
cpus: [2, 4]
tasksPerCpu: 4
generator: randfixedsum
policy: edf
placement: [global, worst-fit]
overheads:
  contextSwitch: [0, 200us]
  migration: 50us
utilisationPerCpu: { from: 0.5, to: 1, step: 0.1 }
minPeriod: 10ms
maxPeriod: 100ms
seeds: 10
