// The files that a compiled file is sure to load: its imports, which have become `require` calls.
import { type AnyNode, parse } from "acorn";
import type { CompiledFile } from "./sources.ts";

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
