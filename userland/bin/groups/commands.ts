import type { BuiltIn } from "../../programs.ts";

export const commands: Record<string, BuiltIn> = {};
