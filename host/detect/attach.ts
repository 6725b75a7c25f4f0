import type { Session } from "../session.ts";

export function attachDetectors(_session: Session): void {}
