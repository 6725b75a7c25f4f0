// What the guest's shell and its commands ask of the host.
import { readdirSync, statSync } from "node:fs";
import { resolve } from "node:path";
import type { Parsed } from "../../../userland/shell/syntax.ts";
import { InputError } from "../../base/errors.ts";
import type { Service, ServiceContext, Services } from "../services.ts";

const NOT_FOUND = 127;
const MAX_CAPTURE_UNITS = 2 ** 24;
/** Lower numbers are the terminal's streams. */
const FIRST_CAPTURE = 3;

/** The output of commands whose shell wants it, for a pipe or for `$(...)`. */
const captures = new WeakMap<ServiceContext["sources"], Map<number, string>>();
let nextCapture = FIRST_CAPTURE;

function capturesOf({ sources }: ServiceContext): Map<number, string> {
  const texts = captures.get(sources) ?? new Map();
  captures.set(sources, texts);
  return texts;
}

async function parseScript([text, file]: [string, string?]): Promise<Parsed> {
  return (await import("./parse.ts")).parseScript(text, file);
}

function readText(file: string, { sources }: ServiceContext): { text: string } | { error: string } {
  try {
    return { text: sources.readText(file) };
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    return { error: error.message };
  }
}

/** Gives undefined if the system refuses. */
function onPath<Result>(use: (path: string) => Result): Service {
  return (path: string, { sources }) => {
    try {
      return use(resolve(sources.cwd, path));
    } catch {
      return undefined;
    }
  };
}

export const shellServices: Services = {
  listFolder: onPath((path) => readdirSync(path)),
  isFile: onPath((path) => statSync(path).isFile()),
  parseScript,
  readText,
  readScript(file: string, context): Parsed | Promise<Parsed> {
    const read = readText(file, context);
    return "text" in read ? parseScript([read.text, file]) : { ...read, status: NOT_FOUND };
  },
  // terminal.ts replaces these two.
  claimTerminal: () => false,
  readHistory: () => [],

  openCapture(_: undefined, context): number {
    capturesOf(context).set(nextCapture, "");
    return nextCapture++;
  },
  /** Returns false if the capture is full or closed: a broken pipe. */
  appendCapture([capture, text]: [number, string], context): boolean {
    const before = capturesOf(context).get(capture);
    if (before === undefined || before.length + text.length > MAX_CAPTURE_UNITS) return false;
    capturesOf(context).set(capture, before + text);
    return true;
  },
  closeCapture(capture: number, context): string {
    const text = capturesOf(context).get(capture) ?? "";
    capturesOf(context).delete(capture);
    return text;
  },
};
