import type { BuiltIn } from "../../programs.ts";

export const tracingCommands: Record<string, BuiltIn> = {};
