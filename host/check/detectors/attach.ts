import type { Session } from "../../run/session.ts";
import { createDetectors } from "./detectors.ts";

export function attachDetectors(session: Session): void {
  session.observe(
    createDetectors({
      nameOf: (pid) => session.names.get(pid),
      describeSite: (site) => session.sources.describeSite(site),
      fail: (failure, timeNs) => session.reportFailure(failure, timeNs),
      warn: (warning, timeNs) => session.reportWarning(warning, timeNs),
    }),
  );
}
