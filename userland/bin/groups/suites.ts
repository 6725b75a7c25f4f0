import type { BuiltIn } from "../../programs.ts";
import { cyclictest } from "../cyclictest.ts";
import { piStress } from "../pi-stress.ts";
import { rtMigrateTest } from "../rt-migrate-test.ts";
import { schedFootball } from "../sched-football.ts";

export const testSuites: Record<string, BuiltIn> = {
  cyclictest,
  pi_stress: piStress,
  "rt-migrate-test": rtMigrateTest,
  sched_football: schedFootball,
};
