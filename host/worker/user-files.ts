// Evaluates users' files on a worker. Each process gets its own instance of each file, as it
// would get its own address space.
import { Console } from "node:console";
import { createRequire } from "node:module";
import { dirname, isAbsolute } from "node:path";
import { Writable } from "node:stream";
import { pathToFileURL } from "node:url";
import { compileFunction } from "node:vm";
import { callHost, SourceError } from "../../kernel/abi/host.ts";
import { Stream } from "../../kernel/abi/syscalls.ts";
import * as moduleApi from "../../kernel/modules/api.ts";
import { guards } from "../../userland/guards.ts";
import * as programApi from "../../userland/index.ts";
import { ExitRequest, printLater } from "../../userland/runtime.ts";
import type { CompiledFile } from "../load/program/sources.ts";

type Exports = Record<string, unknown>;

const APIS: Readonly<Record<string, object>> = { rtemu: programApi, "rtemu/module": moduleApi };

/** The names that exist are plain properties. Any other reaches the prototype, which explains. */
function asExports(specifier: string): Exports {
  const explain = (_: object, name: string | symbol): unknown => {
    if (typeof name === "symbol" || name in Object.prototype) return Reflect.get({}, name);
    const other = Object.keys(APIS).find((candidate) => name in APIS[candidate]);
    const hint = other ? `; import it from "${other}"` : "";
    throw new TypeError(`"${specifier}" has no ${name} for a program or a module${hint}`);
  };
  const exports = Object.assign({ __esModule: true }, APIS[specifier]);
  return Object.freeze(Object.setPrototypeOf(exports, new Proxy({}, { get: explain })));
}

const OWN_MODULES = new Map(Object.keys(APIS).map((name) => [name, asExports(name)]));
const PARAMETERS = ["exports", "require", "module", "__importMeta", "__rtemu"];

/** Resolved imports, and files with their code as a function. */
const resolved = new Map<string, string>();
const compiled = new Map<
  string,
  { code: string; shortPath: string; meta: object; run: (...args: unknown[]) => void }
>();
let rereadsFiles = false;

/** At a terminal, a user may edit a file and run it again. */
export function forgetUserFiles(isInteractive: boolean): void {
  resolved.clear();
  compiled.clear();
  rereadsFiles = isInteractive;
}

function guestStream(stream: number): Writable {
  return new Writable({
    decodeStrings: false,
    write(chunk, _encoding, done) {
      printLater(stream, String(chunk));
      done();
    },
  });
}

const [stdout, stderr] = [guestStream(Stream.Stdout), guestStream(Stream.Stderr)];
const guestConsole = new Console({ stdout, stderr, ignoreErrors: false });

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
  return () => install(real);
}

function functionOf(path: string, version?: number): NonNullable<ReturnType<typeof compiled.get>> {
  let file = compiled.get(path);
  if (file && !rereadsFiles) return file;
  const { code, shortPath } =
    version === undefined || !rereadsFiles
      ? callHost<CompiledFile>("compile", path)
      : callHost<CompiledFile>("compileVersion", [path, version]);
  if (file?.code !== code) {
    const meta = { url: pathToFileURL(path).href, filename: path, dirname: dirname(path) };
    const run = compileFunction(code, PARAMETERS, { filename: path }) as (
      ...args: unknown[]
    ) => void;
    file = { code, shortPath, meta, run };
    compiled.set(path, file);
  }
  return file;
}

export function shortPath(path: string): string {
  return compiled.get(path)?.shortPath ?? path;
}

function requirePackage(specifier: string, importer: string): unknown {
  try {
    return createRequire(importer)(specifier);
  } catch (error) {
    throw new SourceError(`${importer}: ${(error as Error).message.split("\n")[0]}`);
  }
}

function evaluate(
  path: string,
  instances: Map<string, { exports: Exports }>,
  version?: number,
): Exports {
  const known = instances.get(path);
  if (known) return known.exports;
  const instance = { exports: {} };
  instances.set(path, instance);
  const require = (specifier: string): unknown => {
    if (!specifier.startsWith(".") && !isAbsolute(specifier)) {
      return OWN_MODULES.get(specifier) ?? requirePackage(specifier, path);
    }
    const key = `${path}\0${specifier}`;
    if (!resolved.has(key)) resolved.set(key, callHost("resolveImport", [specifier, path]));
    return evaluate(resolved.get(key) as string, instances, version);
  };
  const { run, meta } = functionOf(path, version);
  run(instance.exports, require, instance, meta, guards);
  return instance.exports;
}

export function importFile(path: string, version?: number): Exports {
  return evaluate(path, new Map(), version);
}
