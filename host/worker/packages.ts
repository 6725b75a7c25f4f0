// Evaluates the packages that users' files import. Node's own loader keeps one instance for the
// life of the thread, which would share a package's state between processes and between runs.
import { readFileSync } from "node:fs";
import Module, { createRequire, isBuiltin } from "node:module";
import { dirname, extname } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { compileFunction } from "node:vm";
import { callHost } from "../../kernel/abi/host.ts";
import { currentThread, type Process } from "../../userland/runtime.ts";

const PARAMETERS = ["exports", "require", "module", "globalThis", "global"];

interface Instance {
  exports: unknown;
  loaded: boolean;
}

type Evaluate = (instance: Instance, require: NodeJS.Require, global: object) => void;

const requires = new Map<string, NodeJS.Require>();
const resolved = new Map<string, string>();
const compiled = new Map<string, Evaluate>();

function nodeRequireOf(importer: string): NodeJS.Require {
  const require = requires.get(importer) ?? createRequire(importer);
  requires.set(importer, require);
  return require;
}

function compileAs(
  code: string,
  path: string,
  extras: Record<string, unknown>,
): Evaluate | undefined {
  try {
    const run = compileFunction(code, [...PARAMETERS, ...Object.keys(extras)], { filename: path });
    const values = Object.values(extras);
    return (instance, require, global) =>
      run.call(instance.exports, instance.exports, require, instance, global, global, ...values);
  } catch {
    return undefined;
  }
}

export function importMetaOf(path: string): object {
  return { url: pathToFileURL(path).href, filename: path, dirname: dirname(path) };
}

function compilePackageFile(path: string): Evaluate {
  const byNode: Evaluate = (instance) => {
    instance.exports = nodeRequireOf(path)(path);
  };
  if (extname(path) === ".node") return byNode;
  const text = readFileSync(path, "utf8").replace(/^\ufeff/, "");
  if (extname(path) === ".json") {
    return (instance) => {
      instance.exports = JSON.parse(text);
    };
  }
  const asEsModule = (): Evaluate | undefined => {
    const code = callHost<string | null>("toCommonJs", text);
    return code === null ? undefined : compileAs(code, path, { __importMeta: importMetaOf(path) });
  };
  const names = { __filename: path, __dirname: dirname(path) };
  return compileAs(text.replace(/^#!/, "//"), path, names) ?? asEsModule() ?? byNode;
}

// What packages add to `globalThis` is their process's own too.

type Globals = Record<string | symbol, unknown>;

const globalsByProcess = new WeakMap<Process, Globals>();

const forwarded = new Set<string | symbol>();

function globalsOf(process: Process): Globals {
  const globals: Globals = globalsByProcess.get(process) ?? Object.create(null);
  globalsByProcess.set(process, globals);
  return globals;
}

/** Lets the bare name reach the running process's value. */
function forwardGlobal(name: string | symbol): void {
  const globals = (): Globals => globalsOf(currentThread().process);
  forwarded.add(name);
  Object.defineProperty(globalThis, name, {
    configurable: true,
    enumerable: true,
    get: () => globals()[name],
    set: (value) => Reflect.set(globals(), name, value),
  });
}

function globalOf(process: Process): object {
  const globals = globalsOf(process);
  const holderOf = (name: string | symbol): Globals =>
    name in globals || forwarded.has(name) ? globals : (globalThis as Globals);
  const global: object = new Proxy(globals, {
    get: (_, name) => (name === "globalThis" || name === "global" ? global : holderOf(name)[name]),
    has: (_, name) => name in holderOf(name),
    defineProperty(_, name, descriptor) {
      if (!(name in globalThis)) forwardGlobal(name);
      return Reflect.defineProperty(globals, name, descriptor);
    },
  });
  return global;
}

/** The packages of one process, or of one copy of a kernel module. */
export class Packages {
  readonly #instances: Record<string, Instance> = Object.create(null);
  readonly #ownModules: ReadonlyMap<string, unknown>;
  readonly #global: object;

  constructor(ownModules: ReadonlyMap<string, unknown>, process: Process | undefined) {
    this.#ownModules = ownModules;
    this.#global = process ? globalOf(process) : globalThis;
  }

  require(specifier: string, importer: string): unknown {
    if (this.#ownModules.has(specifier)) return this.#ownModules.get(specifier);
    if (specifier === "module" || specifier === "node:module") return this.#nodeModule();
    if (isBuiltin(specifier)) return nodeRequireOf(importer)(specifier);
    const key = `${importer}\0${specifier}`;
    const path = resolved.get(key) ?? nodeRequireOf(importer).resolve(specifier);
    resolved.set(key, path);
    return (this.#instances[path] ?? this.#evaluate(path)).exports;
  }

  #requireFor(importer: string): NodeJS.Require {
    const require = (specifier: string): unknown => this.require(specifier, importer);
    return Object.assign(require, nodeRequireOf(importer), { cache: this.#instances });
  }

  /** Its `createRequire` would lead back to Node's loader. */
  #nodeModule(): unknown {
    const ownCreateRequire = (file: string | URL): NodeJS.Require =>
      this.#requireFor(String(file).startsWith("file:") ? fileURLToPath(file) : String(file));
    return new Proxy(Module, {
      get: (_, name) => (name === "createRequire" ? ownCreateRequire : Reflect.get(Module, name)),
    });
  }

  #evaluate(path: string): Instance {
    const evaluate = compiled.get(path) ?? compilePackageFile(path);
    compiled.set(path, evaluate);
    const require = this.#requireFor(path);
    // Without a parent, old packages take themselves for the main program.
    const names = { id: path, filename: path, path: dirname(path), paths: [], parent: {} };
    const instance = { ...names, children: [], require, exports: {}, loaded: false };
    this.#instances[path] = instance;
    try {
      evaluate(instance, require, this.#global);
    } catch (error) {
      delete this.#instances[path];
      throw error;
    }
    instance.loaded = true;
    return instance;
  }
}
