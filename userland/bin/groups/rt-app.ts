import type { BuiltIn } from "../../programs.ts";
import { rtApp } from "../../rt-app/main.ts";

export const rtAppPrograms: Record<string, BuiltIn> = { rtApp };
