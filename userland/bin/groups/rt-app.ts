import type { BuiltIn } from "../../programs.ts";

export const rtAppPrograms: Record<string, BuiltIn> = {};
