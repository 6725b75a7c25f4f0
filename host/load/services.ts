// What workers may ask of the host about users' files; see kernel/abi/host.ts.
import type { Parsed } from "../../userland/shell/syntax.ts";
import { InputError } from "../base/errors.ts";
import type { Services } from "../run/pool.ts";
import type { Sources } from "./program/sources.ts";

const NOT_FOUND = 127;
const MAX_CAPTURE_UNITS = 2 ** 24;
/** Lower numbers are the terminal's streams. */
const FIRST_CAPTURE = 3;

async function parseScript([text, file]: [string, string?]): Promise<Parsed> {
  return (await import("./script/parse.ts")).parseScript(text, file);
}

/** Buffers the output of commands whose shell wants it, for a pipe or for `$(...)`. */
function captureServices(): Services {
  const captures = new Map<number, string>();
  let nextCapture = FIRST_CAPTURE;
  return {
    openCapture(): number {
      captures.set(nextCapture, "");
      return nextCapture++;
    },
    /** Returns false if the capture is full or closed: a broken pipe. */
    appendCapture([capture, text]: [number, string]): boolean {
      const before = captures.get(capture);
      if (before === undefined || before.length + text.length > MAX_CAPTURE_UNITS) return false;
      captures.set(capture, before + text);
      return true;
    },
    closeCapture(capture: number): string {
      const text = captures.get(capture) ?? "";
      captures.delete(capture);
      return text;
    },
  };
}

export function fileServices(sources: Sources): Services {
  const readText = (file: string): { text: string } | { error: string } => {
    try {
      return { text: sources.readText(file) };
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      return { error: error.message };
    }
  };
  return {
    findProgram: (command: string) => sources.findProgram(command),
    compile: (path: string) => sources.compile(path),
    compileVersion: (file: [string, number]) => sources.compileVersion(...file),
    toCommonJs: async (text: string) => (await import("./program/compile.ts")).toCommonJs(text),
    resolveImport: (request: [string, string]) => sources.resolveImport(...request),
    describeSite: (site: number) => sources.describeSite(site),
    listFolder: (folder: string) => sources.listFolder(folder),
    isFile: (file: string) => sources.kindOf(file) === "file",
    parseScript,
    readText,
    readScript(file: string): Parsed | Promise<Parsed> {
      const read = readText(file);
      return "text" in read ? parseScript([read.text, file]) : { ...read, status: NOT_FOUND };
    },
    // An interactive shell replaces these two.
    claimTerminal: () => false,
    readHistory: () => [],
    ...captureServices(),
  };
}
