// Tracepoints and notes: how the kernel writes to the log.
import { isLogged, log, logText } from "../machine/log.ts";
import { currentTask } from "./cpus.ts";
import { Event, type Failure, type Note } from "./interface/events.ts";
import { task } from "./task.ts";

/** Test this first: a tracepoint that is off then costs one load. */
export const isTraced = isLogged;

export function trace(type: number, a: number, b = 0, c = 0, d = 0): void {
  log(type, task.pid[currentTask()], a, b, c, d);
}

let keptNotes: Map<number, Note> | undefined;
let notesKept = 0;

/** For a log that this thread reads itself: a note's record has its key in `a`, and no text. */
export function keepNotesIn(notes: Map<number, Note> | undefined): void {
  keptNotes = notes;
}

export function note(content: Note): void {
  if (keptNotes) {
    keptNotes.set(++notesKept, content);
    trace(Event.Note, notesKept);
  } else logText(Event.Note, task.pid[currentTask()], 0, JSON.stringify(content));
}

export function reportFailure(failure: Failure): void {
  note({ kind: "failure", failure });
}
