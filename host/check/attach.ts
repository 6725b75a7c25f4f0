import type { Session } from "../session.ts";

export function attachChecker(_session: Session): void {}
