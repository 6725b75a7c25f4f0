// Turns a user's TypeScript or JavaScript into a function body that a worker can evaluate at once,
// and afresh for each process. Lines keep their numbers.
import { basename } from "node:path";
import { type AnyNode, parse } from "acorn";
import { fullAncestor, simple } from "acorn-walk";
import { transform } from "sucrase";
import { siteOf } from "../../../kernel/abi/syscalls.ts";
import { InputError } from "../../base/errors.ts";
import type { CompiledFile } from "./sources.ts";

interface Edit {
  readonly at: number;
  readonly removed?: number;
  readonly text: string;
  readonly closes?: boolean;
}

const LOOPS = /^(While|DoWhile|For|ForIn|ForOf)Statement$/;

const NAMED_CLASSES =
  /^(Shared|Atomic|Mutex|Spinlock|RwLock|CondVar|Semaphore|Barrier|MessageQueue)$/;

/** The last name in `x` or `a.b.x`. */
function lastName(node: AnyNode): string | undefined {
  if (node.type === "MemberExpression") return node.computed ? undefined : lastName(node.property);
  return node.type === "Identifier" || node.type === "PrivateIdentifier" ? node.name : undefined;
}

/** The variable, property or field that is given its value by a child of `parent`. */
function assignedName(parent: AnyNode): string | undefined {
  if (parent.type === "VariableDeclarator") return lastName(parent.id);
  if (parent.type === "AssignmentExpression") return lastName(parent.left);
  const isMember = parent.type === "Property" || parent.type === "PropertyDefinition";
  return isMember && !parent.computed ? lastName(parent.key) : undefined;
}

/** The compiled import of a class reads `(0, _rtemu.Mutex)`. */
function className(callee: AnyNode): string {
  return lastName(callee.type === "SequenceExpression" ? callee.expressions[1] : callee) ?? "";
}

/** Whether the value of `node` is dropped, tested or calculated with, so that no `yield*` can get it. */
function isNoPlaceForOperation(node: AnyNode, parent: AnyNode): boolean {
  if (parent.type === "BinaryExpression") return !["in", "instanceof"].includes(parent.operator);
  if (parent.type === "UnaryExpression") return parent.operator !== "typeof";
  if (parent.type === "LogicalExpression") return parent.operator === "&&" && parent.left === node;
  return parent.type === "ExpressionStatement" || ("test" in parent && parent.test === node);
}

/** See userland/guards.ts. */
function editsFor(node: AnyNode, ancestors: AnyNode[], path: string, fileId: number): Edit[] {
  const parent = ancestors[ancestors.length - 2];
  const site = siteOf(fileId, node.loc?.start.line ?? 0);
  const wrap = (inner: AnyNode, before: string, after: string): Edit[] => [
    { at: inner.start, text: before },
    { at: inner.end, text: after, closes: true },
  ];
  if (LOOPS.test(node.type) && "body" in node) {
    return wrap(node.body as AnyNode, `{__rtemu.loop(${site});`, "}");
  }
  if (node.type === "YieldExpression" && node.argument) {
    return wrap(node.argument, " __rtemu.at((", `),${site})`);
  }
  if (node.type === "CallExpression" && isNoPlaceForOperation(node, parent)) {
    return wrap(node, " __rtemu.unused(", `,${site})`);
  }
  if (node.type === "NewExpression" && NAMED_CLASSES.test(className(node.callee))) {
    const name = assignedName(parent) ?? `${basename(path)}:${node.loc?.start.line}`;
    return wrap(node, " __rtemu.made(", `,${JSON.stringify(name)})`);
  }
  if (node.type === "MetaProperty" && node.meta.name === "import") {
    return [{ at: node.start, removed: node.end - node.start, text: "__importMeta" }];
  }
  return [];
}

function instrument(code: string, path: string, fileId: number): string {
  const options = {
    ecmaVersion: "latest",
    locations: true,
    allowImportExportEverywhere: true,
  } as const;
  const edits: (Edit & { order: number })[] = [];
  fullAncestor(parse(code, options), (node, _state, ancestors) => {
    for (const edit of editsFor(node as AnyNode, ancestors as AnyNode[], path, fileId)) {
      edits.push({ ...edit, order: edit.closes ? -Infinity : -edits.length });
    }
  });
  // Inner nodes are visited first. At one position, texts close from the inside out, and then
  // open from the outside in.
  edits.sort((one, other) => one.at - other.at || one.order - other.order || 0);
  let result = "";
  let copiedTo = 0;
  for (const { at, removed = 0, text } of edits) {
    result += code.slice(copiedTo, at) + text;
    copiedTo = at + removed;
  }
  return result + code.slice(copiedTo);
}

export function compile(source: string, path: string, fileId: number): string {
  const isTypeScript = /\.[cm]?ts$/.test(path);
  try {
    const { code } = transform(source.replace(/^#!/, "//"), {
      transforms: isTypeScript ? ["typescript", "imports"] : ["imports"],
      disableESTransforms: true,
    });
    return instrument(code, path, fileId);
  } catch (error) {
    if (error instanceof RangeError) throw new InputError(`${path}: the code is nested too deeply`);
    const { message, loc } = error as SyntaxError & { loc?: { line: number } };
    const line = loc?.line ?? 1;
    const hint = /\bawait\b/.test(source.split("\n")[line - 1] ?? "")
      ? "; programs use yield*, not await"
      : "";
    throw new InputError(
      `${path}:${line}: syntax error: ${message.replace(/ \(\d+:\d+\)$/, "")}${hint}`,
    );
  }
}

// The files that a compiled file is sure to load: its imports, which have become `require` calls.

const known = new WeakMap<CompiledFile, string[]>();

function isNamed(node: AnyNode, name: string): boolean {
  return node.type === "Identifier" && node.name === name;
}

function specifiersOf(node: AnyNode | null | undefined): string[] {
  if (node?.type === "ExpressionStatement") return specifiersOf(node.expression);
  if (node?.type === "VariableDeclaration") {
    return node.declarations.flatMap(({ init }) => specifiersOf(init));
  }
  if (node?.type !== "CallExpression") return [];
  const {
    callee,
    arguments: [argument],
  } = node;
  const isGuard = callee.type === "MemberExpression" && isNamed(callee.object, "__rtemu");
  if (isGuard) return specifiersOf(argument);
  const isRequire = isNamed(callee, "require");
  return isRequire && argument?.type === "Literal" ? [String(argument.value)] : [];
}

/** Only top-level statements count, and so no comment, string or `require` that may never run. */
export function relativeImportsOf(file: CompiledFile): readonly string[] {
  let specifiers = known.get(file);
  if (!specifiers) {
    const { body } = parse(file.code, { ecmaVersion: "latest" });
    specifiers = body.flatMap(specifiersOf).filter((specifier) => specifier.startsWith("."));
    known.set(file, specifiers);
  }
  return specifiers;
}

/** All that a file may load by a literal name: packages too, and from anywhere in its code. */
export function possibleImportsOf(file: CompiledFile): Set<string> {
  const specifiers = new Set<string>();
  simple(parse(file.code, { ecmaVersion: "latest" }), {
    CallExpression(call) {
      for (const specifier of specifiersOf(call)) specifiers.add(specifier);
    },
  });
  return specifiers;
}
