import type { BuiltIn } from "../../programs.ts";
import { insmod, lsmod, rmmod } from "../modules.ts";
import { cancel_rtmon, print_rtmon, set_rtmon } from "../rtmon.ts";

export const rtmonCommands: Record<string, BuiltIn> = {
  set_rtmon,
  cancel_rtmon,
  print_rtmon,
  insmod,
  rmmod,
  lsmod,
};
