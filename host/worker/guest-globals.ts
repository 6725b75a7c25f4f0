// Keeps users' code from acting on the worker itself: on its output, its life and its event loop.
import { createHook } from "node:async_hooks";
import { Console } from "node:console";
import { Writable } from "node:stream";
import { Stream } from "../../kernel/abi/syscalls.ts";
import { currentThread, ExitRequest, type Process, printLater } from "../../userland/runtime.ts";

/** `Writable`'s own `write` would leave work for the event loop. */
function guestStream(stream: number): Writable {
  const write = (chunk: unknown): boolean => {
    printLater(stream, String(chunk instanceof Uint8Array ? Buffer.from(chunk) : chunk));
    return true;
  };
  const writable = new Writable({
    decodeStrings: false,
    write: (chunk, _encoding, done) => void (write(chunk) && done()),
  });
  return Object.assign(writable, { write });
}

const [stdout, stderr] = [guestStream(Stream.Stdout), guestStream(Stream.Stderr)];

const STATEFUL_METHODS = /^(count|group|time)/;

/** A process gets a console of its own once it counts, indents or times. */
function createGuestConsole(): Console {
  const create = (): Console => new Console({ stdout, stderr, ignoreErrors: false });
  const plain = create();
  const own = new WeakMap<Process, Console>();
  const methods = Object.keys(plain).map((name) => {
    const isStateful = STATEFUL_METHODS.test(name);
    const method = (...values: unknown[]): void => {
      const { process } = currentThread();
      if (isStateful && !own.has(process)) own.set(process, create());
      (own.get(process) ?? plain)[name as "log"](...values);
    };
    return [name, method];
  });
  return Object.fromEntries(methods);
}

const guestConsole = createGuestConsole();

function exitGuest(status?: number | string | null): never {
  throw new ExitRequest(Number(status ?? 0) | 0);
}

/**
 * A blocked worker's own output is never delivered, and its exit would take a core away. Returns
 * a function that undoes this: Node needs the real ones whenever the worker's event loop runs.
 */
export function replaceGlobals(): () => void {
  const real = { console, stdout: process.stdout, stderr: process.stderr, exit: process.exit };
  const install = (globals: Record<keyof typeof real, unknown>): void => {
    Object.assign(globalThis, { console: globals.console });
    for (const name of ["stdout", "stderr", "exit"] as const) {
      Object.defineProperty(process, name, { value: globals[name], configurable: true });
    }
  };
  install({ console: guestConsole, stdout, stderr, exit: exitGuest });
  return () => {
    install(real);
    strayHook.disable();
    isWatching = false;
  };
}

// The event loop stands still during a task. Afterwards it would run whatever users' code has left
// for it, in no process and between other runs. So a worker with such strays never goes back to it.

let [isWatching, hasSeenStray] = [false, false];
const strayHook = createHook({
  init() {
    hasSeenStray = true;
  },
});

/** From now until the task ends, notices any promise, timer or request for I/O. */
export function watchForStrays(): void {
  if (!isWatching) strayHook.enable();
  isWatching = true;
}

export function hasStrays(): boolean {
  return hasSeenStray;
}
