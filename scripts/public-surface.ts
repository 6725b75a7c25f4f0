// What a release shows its users. record-release.ts stores it, and test/releases.test.ts compares.
import { createHash } from "node:crypto";
import { readFileSync, realpathSync } from "node:fs";
import { join } from "node:path";
import { API, ModifierFlags, ModuleKind, type Symbol as Name, SymbolFlags } from "typescript/sync";

const KEPT_AT_EACH_END = 50;

export interface Exit {
  readonly status: number | null;
  readonly stdout: string;
  readonly stderr: string;
}

export type RunCommand = (args: string[], options: { cwd: string }) => Promise<Exit>;

export interface Outcome {
  readonly status: number | null;
  readonly json: unknown;
  /** The SHA-256 of each file that the command was told to write. */
  readonly files: Record<string, string>;
}

/** Each constant's value, and "function" for the functions and classes. */
export function valuesOf(entryPoint: object): Record<string, unknown> {
  return Object.fromEntries(
    Object.entries(entryPoint).map(([name, value]) => [
      name,
      typeof value === "function" ? "function" : value,
    ]),
  );
}

/** The types and classes that a TypeScript file exports, each with its public members. */
export function typesOf(file: string): Record<string, string[]> {
  const api = new API();
  try {
    const options = { module: ModuleKind.NodeNext, strict: true, types: ["node"] };
    const program = api.createProgram([file], options);
    const { checker } = program.getProject();
    const isPublic = ({ name, declarations }: Name): boolean =>
      !/^(#|__)/.test(name) &&
      declarations.some((handle) => {
        const { modifierFlags = 0 } = handle.resolve() as { modifierFlags?: number };
        const isHidden = modifierFlags & ModifierFlags.NonPublicAccessibilityModifier;
        return !isHidden && !handle.path.includes("/node_modules/");
      });
    const source = program.getSourceFile(file);
    const entryPoint = source && checker.getSymbolAtLocation(source);
    if (!entryPoint) throw new Error(`${file} is not a module`);
    const types: Record<string, string[]> = {};
    for (const exported of checker.getExportsOfModule(entryPoint)) {
      const isAlias = exported.flags & SymbolFlags.Alias;
      const symbol = isAlias ? checker.getAliasedSymbol(exported) : exported;
      if (!(symbol.flags & SymbolFlags.Type)) continue;
      const members = checker.getPropertiesOfType(checker.getDeclaredTypeOfSymbol(symbol));
      types[exported.name] = members.filter(isPublic).map(({ name }) => name);
    }
    return types;
  } finally {
    api.close();
  }
}

/** The names of the commands, from `rtemu --help`. */
export function commandsIn(help: string): string[] {
  const [, list] = help.split("Commands:");
  return [...list.matchAll(/^ {2}([a-z]+) /gm)].map(([, name]) => name);
}

/** From a command's `--help`: each spelling of each flag, and "--flag choice" for each choice. */
export function flagsIn(help: string): string[] {
  return [...help.matchAll(/^ {2}((?:-\w, )?-\S+)(.*(?:\n {6,}.*)*)/gm)].flatMap(
    ([, spellings, description]) => {
      const names = spellings.split(", ");
      const [, choices = ""] = description.split("choices:");
      const values = [...choices.matchAll(/"(.*?)"/g)].map(([, value]) => value);
      return [...names, ...values.map((value) => `${names.at(-1)} ${value}`)];
    },
  );
}

/** A page also holds the viewer itself, which is free to change. */
function hashFile(path: string): string {
  const bytes = readFileSync(path);
  const content = path.endsWith(".html")
    ? (String(bytes).match(/<script type="application\/x-rtemu".*/g) ?? []).join("\n")
    : bytes;
  return createHash("sha256").update(content).digest("hex");
}

/** A spin has thousands of steps. The rows that only explain a delay are none. */
function shortenList(key: string, value: unknown): unknown {
  if (!Array.isArray(value)) return value;
  const list = value.filter(
    (row) => key !== "steps" || !/^is (held up|throttled)/.test(row.action),
  );
  if (list.length <= 2 * KEPT_AT_EACH_END) return list;
  const [first, last] = [list.slice(0, KEPT_AT_EACH_END), list.slice(-KEPT_AT_EACH_END)];
  return { length: list.length, first, last };
}

/** Runs a command that has `--json`. Paths in its output, as in stack traces, become relative. */
export async function outcomeOf(rtemu: RunCommand, command: string, cwd: string): Promise<Outcome> {
  const { status, stdout, stderr } = await rtemu(command.split(" "), { cwd });
  if (stdout === "") throw new Error(`rtemu ${command} exited with ${status}: ${stderr}`);
  const outputs = command.match(/(?<=--(trace|jobs|out|write) )\S+/g) ?? [];
  return {
    status,
    json: JSON.parse(stdout.replaceAll(`${realpathSync(cwd)}/`, ""), shortenList),
    files: Object.fromEntries(outputs.map((name) => [name, hashFile(join(cwd, name))])),
  };
}
