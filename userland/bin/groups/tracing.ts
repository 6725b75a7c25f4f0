import type { BuiltIn } from "../../programs.ts";
import { kernelshark, traceCmd } from "../trace-cmd.ts";

export const tracingCommands: Record<string, BuiltIn> = { "trace-cmd": traceCmd, kernelshark };
