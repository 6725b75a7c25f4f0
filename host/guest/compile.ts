// Turns a user's TypeScript or JavaScript into a function body that a worker can evaluate at once,
// and afresh for each process. Lines keep their numbers.
import { type AnyNode, parse } from "acorn";
import { full } from "acorn-walk";
import { transform } from "sucrase";
import { siteOf } from "../../kernel/abi/syscalls.ts";
import { InputError } from "../errors.ts";

interface Edit {
  readonly at: number;
  readonly removed?: number;
  readonly text: string;
}

const LOOPS = /^(While|DoWhile|For|ForIn|ForOf)Statement$/;

/** See userland/guards.ts. */
function editsFor(node: AnyNode, fileId: number): Edit[] {
  const site = siteOf(fileId, node.loc?.start.line ?? 0);
  const wrap = (inner: AnyNode, before: string, after: string): Edit[] => [
    { at: inner.start, text: before },
    { at: inner.end, text: after },
  ];
  if (LOOPS.test(node.type) && "body" in node) {
    return wrap(node.body as AnyNode, `{__rtemu.loop(${site});`, "}");
  }
  if (node.type === "YieldExpression" && node.argument) {
    return wrap(node.argument, " __rtemu.at((", `),${site})`);
  }
  if (node.type === "MetaProperty" && node.meta.name === "import") {
    return [{ at: node.start, removed: node.end - node.start, text: "__importMeta" }];
  }
  return [];
}

function instrument(code: string, fileId: number): string {
  const options = {
    ecmaVersion: "latest",
    locations: true,
    allowImportExportEverywhere: true,
  } as const;
  const edits: Edit[] = [];
  // Inner nodes come first, so at one position the inner one's closing text does too.
  full(parse(code, { ...options, allowAwaitOutsideFunction: false }), (node) => {
    edits.push(...editsFor(node as AnyNode, fileId));
  });
  edits.sort((one, other) => one.at - other.at || (one.removed ?? 0) - (other.removed ?? 0));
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
    return instrument(code, fileId);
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
