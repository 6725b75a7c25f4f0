// The names and defaults of an exploration. Loaded for `--help`, so it imports nothing.

export type ExploreVerdict =
  "pass" | "deadlock" | "assertion" | "race" | "deadline-miss" | "step-limit";

export const STRATEGIES = ["mix", "random", "pct", "reads-from", "exhaustive"] as const;
export type StrategyName = (typeof STRATEGIES)[number];

/** The failures after which a run can go on. A token holds their positions here. */
export const IGNORABLE = ["race", "deadline-miss"] as const;
export type Ignorable = (typeof IGNORABLE)[number];

export const DEFAULT_SCHEDULES = 10_000;
export const DEFAULT_JITTER = "500us";
export const DEFAULT_MAX_STEPS = 100_000;
export const MAX_STEPS_LIMIT = 10_000_000;

const VERDICTS_BY_KIND: Readonly<Record<string, ExploreVerdict>> = {
  deadlock: "deadlock",
  race: "race",
  "deadline-miss": "deadline-miss",
  "step-limit": "step-limit",
  runaway: "step-limit",
};

export function verdictOf(failure: { readonly kind: string } | undefined): ExploreVerdict {
  return failure ? (VERDICTS_BY_KIND[failure.kind] ?? "assertion") : "pass";
}
