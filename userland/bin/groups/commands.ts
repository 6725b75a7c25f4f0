// The shell, and the commands that Linux users expect beside it.
import type { BuiltIn } from "../../programs.ts";
import { constant } from "../../shell/builtins.ts";
import { sh } from "../../shell/main.ts";
import { cat } from "../cat.ts";
import { chcpu } from "../chcpu.ts";
import { chrt } from "../chrt.ts";
import { dmesg } from "../dmesg.ts";
import { echo } from "../echo.ts";
import { grep } from "../grep.ts";
import { head, tail } from "../head-tail.ts";
import { hog } from "../hog.ts";
import { kill } from "../kill.ts";
import { ls } from "../ls.ts";
import { nice } from "../nice.ts";
import { nproc } from "../nproc.ts";
import { partition } from "../partition.ts";
import { killall, pgrep, pidof, pkill } from "../pgrep.ts";
import { printf } from "../printf.ts";
import { ps } from "../ps.ts";
import { renice } from "../renice.ts";
import { seq } from "../seq.ts";
import { sleep } from "../sleep.ts";
import { sudo } from "../sudo.ts";
import { sysctl } from "../sysctl.ts";
import { taskset } from "../taskset.ts";
import { tee } from "../tee.ts";
import { bracket, test } from "../test.ts";
import { top } from "../top.ts";
import { wc } from "../wc.ts";

export const commands: Record<string, BuiltIn> = {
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
};
