import type { Operation } from "../call.ts";

export type Writer = (text: string) => Operation<number>;

export function* fileExists(_path: string): Operation<boolean> {
  return false;
}

export function* findWriter(_path: string): Operation<Writer | string> {
  return "No such file or directory";
}
