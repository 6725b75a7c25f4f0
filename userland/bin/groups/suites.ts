import type { BuiltIn } from "../../programs.ts";

export const testSuites: Record<string, BuiltIn> = {};
