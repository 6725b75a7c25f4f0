import type { Session } from "../session.ts";

export interface OutputOptions {
  /** Files to trace into, each in the format of its extension. */
  readonly traces?: readonly string[];
  /** A CSV file for the finished jobs. */
  readonly jobs?: string;
}

export async function attachOutputs(_session: Session, _options: OutputOptions): Promise<void> {}
