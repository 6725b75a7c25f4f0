// Every built-in program, by name.

import { type BuiltIn, builtIns } from "../programs.ts";
import { rtApp } from "../rt-app/main.ts";
import { constant } from "../shell/builtins.ts";
import { sh } from "../shell/main.ts";
import { stressAgent } from "../stress/agent.ts";
import { stressVictim } from "../stress/victim.ts";
import { chrt } from "./chrt.ts";
import { chcpu, nproc, partition } from "./cpu-commands.ts";
import { cyclictest } from "./cyclictest.ts";
import { cat, head, ls, tail, tee, wc } from "./file-commands.ts";
import { grep } from "./grep.ts";
import { kill } from "./kill.ts";
import { sudo } from "./launch.ts";
import { cancel_rtmon, dmesg, insmod, lsmod, print_rtmon, rmmod, set_rtmon } from "./modules.ts";
import { nice, renice } from "./nice.ts";
import { periodic, periodicLoop } from "./periodic.ts";
import { killall, pgrep, pidof, pkill } from "./pgrep.ts";
import { piStress } from "./pi-stress.ts";
import { echo, printf, seq } from "./print-commands.ts";
import { ps, top } from "./ps.ts";
import { rtMigrateTest } from "./rt-migrate-test.ts";
import { schedFootball } from "./sched-football.ts";
import { hog, sleep } from "./sleep.ts";
import { sysctl } from "./sysctl.ts";
import { taskSetTask } from "./task-set-task.ts";
import { taskset } from "./taskset.ts";
import { bracket, test } from "./test.ts";
import { kernelshark, traceCmd } from "./trace-cmd.ts";

const programs: Record<string, BuiltIn> = {
  periodic,
  periodicLoop,
  taskSetTask,
  stressAgent,
  stressVictim,
  sh,
  bash: { ...sh, summary: "the same as sh" },
  true: constant(0),
  false: constant(1),
  "[": bracket,
  cat,
  chcpu,
  chrt,
  dmesg,
  echo,
  grep,
  head,
  hog,
  kill,
  killall,
  ls,
  nice,
  nproc,
  partition,
  pgrep,
  pidof,
  pkill,
  printf,
  ps,
  renice,
  seq,
  sleep,
  sudo,
  sysctl,
  tail,
  taskset,
  tee,
  test,
  top,
  wc,
  set_rtmon,
  cancel_rtmon,
  print_rtmon,
  insmod,
  rmmod,
  lsmod,
  "trace-cmd": traceCmd,
  kernelshark,
  cyclictest,
  pi_stress: piStress,
  "rt-migrate-test": rtMigrateTest,
  sched_football: schedFootball,
  rtApp,
};

for (const [name, program] of Object.entries(programs)) builtIns.set(name, program);
