import type { Session } from "../run/session.ts";
import type { CheckFactory } from "./check.ts";
import { Checker } from "./checker.ts";

export function attachChecker(session: Session, expectations: readonly CheckFactory[] = []): void {
  session.observe(
    new Checker(
      session.config,
      (failure, timeNs) => session.reportFailure(failure, timeNs),
      expectations,
    ),
  );
}
