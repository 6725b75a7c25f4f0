import type { BuiltIn } from "../../programs.ts";

export const rtmonCommands: Record<string, BuiltIn> = {};
