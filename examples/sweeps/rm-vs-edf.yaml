# On one CPU, EDF schedules every set up to a utilisation of 1. Rate-monotonic is only sure to up
# to the Liu-Layland bound, 0.724 for 8 tasks, but does far better on average.
version: 1
title: Rate-monotonic and EDF on one CPU
tasks: 8
policy: [rm, edf]
utilisation: { from: 0.7, to: 1, step: 0.05 }
minPeriod: 10ms
maxPeriod: 100ms
seeds: 50
