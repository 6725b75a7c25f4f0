// The shell, and the commands that Linux users expect beside it.
import type { BuiltIn } from "../../programs.ts";
import { constant } from "../../shell/builtins.ts";
import { sh } from "../../shell/main.ts";
import { chrt } from "../chrt.ts";
import { dmesg } from "../dmesg.ts";
import { echo } from "../echo.ts";
import { hog } from "../hog.ts";
import { kill } from "../kill.ts";
import { printf } from "../printf.ts";
import { sleep } from "../sleep.ts";
import { sudo } from "../sudo.ts";
import { taskset } from "../taskset.ts";
import { bracket, test } from "../test.ts";

export const commands: Record<string, BuiltIn> = {
  sh,
  bash: { ...sh, summary: "the same as sh" },
  true: constant(0),
  false: constant(1),
  "[": bracket,
  chrt,
  dmesg,
  echo,
  hog,
  kill,
  printf,
  sleep,
  sudo,
  taskset,
  test,
};
