// The names of timer handlers and locks, kept from boot on for a trace that starts later.
import { KERNEL_TIMER_NAMES } from "../../kernel/interface/events.ts";
import { printable } from "../base/text.ts";
import type { Session } from "../run/session.ts";

interface SyncObject {
  readonly name: string;
  /** Unlike the kernel's id, this is never used again. */
  readonly serial: number;
  readonly isLock: boolean;
}

export interface KernelNames {
  readonly timerHandlers: Record<number, string>;
  readonly objects: Map<number, SyncObject>;
  readonly cgroups: Map<number, { path: string; quotaNs: number | null; periodNs: number }>;
}

const namesBySession = new WeakMap<Session, KernelNames>();

/** Escapes whatever could pass for a comment, or the end of a line or a field, in a text trace. */
export function traceName(name: string): string {
  return printable(name)
    .replace(/^#/, "\\x23")
    .replace(/(?<=pid|comm| id)=/g, "\\x3d")
    .replace(/\[(?=\d+\] )/g, "\\x5b");
}

/** The first call starts to collect them. */
export function kernelNamesOf(session: Session): KernelNames {
  const known = namesBySession.get(session);
  if (known) return known;
  const names: KernelNames = {
    timerHandlers: { ...KERNEL_TIMER_NAMES },
    objects: new Map(),
    cgroups: new Map(),
  };
  let serial = 0;
  namesBySession.set(session, names);
  session.observe({
    onNote(note) {
      if (note.kind === "timer-handler") names.timerHandlers[note.id] = traceName(note.name);
      if (note.kind === "cgroup")
        names.cgroups.set(note.id, { ...note, path: traceName(note.path) });
      if (note.kind !== "sync-object") return;
      const isLock = ["spinlock", "mutex", "rwlock"].includes(note.type);
      names.objects.set(note.id, { name: traceName(note.name), serial: ++serial, isLock });
    },
  });
  return names;
}
