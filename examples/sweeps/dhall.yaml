# The Dhall effect: light tasks with shorter periods take every CPU at once and hold up one heavy
# task, so global scheduling fails on a machine that is mostly idle. Partitioning does not.
version: 1
title: The Dhall effect on 4 CPUs
cpus: 4
tasks: 6
heavyTask: 0.95
policy: [rm, edf]
placement: [global, first-fit]
utilisation: { from: 1, to: 3, step: 0.4 }
minPeriod: 50ms
maxPeriod: 100ms
seeds: 25
