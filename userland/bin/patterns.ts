// POSIX regular expressions as JavaScript's.
import { CommandError } from "./getopt.ts";

export type Dialect = "basic" | "extended" | "fixed";

const BAD_PATTERN = 2;
const CLASSES: Readonly<Record<string, string>> = {
  alnum: "A-Za-z0-9",
  alpha: "A-Za-z",
  blank: " \\t",
  digit: "0-9",
  lower: "a-z",
  space: "\\s",
  upper: "A-Z",
  xdigit: "0-9A-Fa-f",
};
/** A bracket expression, an escape, or an operator that a basic pattern has to escape. */
const TOKEN = /\[\^?\]?(?:\[:\w+:\]|[^\]])*\]|\\.|[+?|(){}]/g;

function translateToken(token: string, dialect: Dialect): string {
  if (token.startsWith("[")) {
    return token
      .replaceAll("\\", "\\\\")
      .replace(/^(\[\^?)\]/, "$1\\]")
      .replace(/\[:(\w+):\]/g, (all, name) => (Object.hasOwn(CLASSES, name) ? CLASSES[name] : all));
  }
  if (token === "\\<" || token === "\\>") return "\\b";
  if (dialect === "extended" || !/[+?|(){}]$/.test(token)) return token;
  return token.length === 1 ? `\\${token}` : token[1];
}

export function translatePattern(pattern: string, dialect: Dialect): string {
  if (dialect === "fixed") return pattern.replace(/[^\w\s]/g, "\\$&");
  return pattern.replace(TOKEN, (token) => translateToken(token, dialect));
}

export function compilePattern(source: string, flags = ""): RegExp {
  try {
    return new RegExp(source, flags);
  } catch (error) {
    throw new CommandError((error as Error).message, BAD_PATTERN);
  }
}
