// Doubly linked lists of tasks. A list's two ends are `ends[at]` and `ends[at + 1]`.
import { type Task, task } from "../task.ts";

/** `before` is the task that `t` is to follow, or 0 for the head. */
export function insertAfter(ends: Int32Array, at: number, before: Task, t: Task): void {
  const after = before === 0 ? ends[at] : task.next[before];
  task.previous[t] = before;
  task.next[t] = after;
  if (before === 0) ends[at] = t;
  else task.next[before] = t;
  if (after === 0) ends[at + 1] = t;
  else task.previous[after] = t;
}

export function unlink(ends: Int32Array, at: number, t: Task): void {
  const before = task.previous[t];
  const after = task.next[t];
  if (before === 0) ends[at] = after;
  else task.next[before] = after;
  if (after === 0) ends[at + 1] = before;
  else task.previous[after] = before;
}
