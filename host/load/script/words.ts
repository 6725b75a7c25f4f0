// From unbash's words and arithmetic to the shell's.
import type * as Bash from "unbash";
import {
  type Command,
  type Expression,
  VARIABLE_NAME,
  type Word,
  type WordPart,
} from "../../../userland/shell/syntax.ts";

/** Converts the script inside `$(...)`. */
export type ConvertScript = (script: Bash.ParsedScript) => Command;

const PARAMETER_NAME = /^([A-Za-z_]\w*|\d+|[!?$@*#])$/;

function literal(text: string): Word {
  return [{ kind: "text", text }];
}

function parameter(place: Place, name: string): WordPart & { kind: "parameter" } {
  if (!PARAMETER_NAME.test(name)) unsupported(place, `the parameter $${name}`);
  return { kind: "parameter", name };
}

export class WordConverter {
  readonly #convertScript: ConvertScript;

  constructor(convertScript: ConvertScript) {
    this.#convertScript = convertScript;
  }

  /** For an argument: braces make several words of it, and a glob is refused. */
  words(word: Bash.Word): Word[] {
    if (/^~(\/|$)/.test(word.text)) unsupported(word, "the home folder (~)");
    let words: Word[] = [[]];
    for (const part of word.parts ?? []) {
      if (part.type === "Glob" || part.type === "ExtendedGlob") {
        unsupported(part, `a glob (${word.text})`, "put it in quotes to pass it on as it is");
      }
      const endings =
        part.type === "BraceExpansion"
          ? expandBraces(part, part.text).map(literal)
          : [this.#part(part)];
      checkWordCount(part, words.length * endings.length);
      words = words.flatMap((start) => endings.map((ending) => [...start, ...ending]));
    }
    return word.parts ? words : [literal(word.value)];
  }

  /** For a value that stays one word. */
  word({ parts, value }: Pick<Bash.Word, "parts" | "value">): Word {
    return parts?.flatMap((part) => this.#part(part)) ?? literal(value);
  }

  #part(part: Bash.WordPart): Word {
    switch (part.type) {
      case "Literal":
        return literal(part.value);
      case "Glob":
      case "ExtendedGlob":
      case "BraceExpansion":
        if (/[$`]/.test(part.text)) unsupported(part, `an expansion inside ${part.text}`);
        return literal(part.text);
      case "SingleQuoted":
      case "AnsiCQuoted":
        return [{ kind: "text", text: part.value, isQuoted: true }];
      case "DoubleQuoted":
      case "LocaleString":
        return part.parts
          .flatMap((inner) => this.#part(inner))
          .map((inner) => ({ ...inner, isQuoted: true }));
      case "SimpleExpansion":
        return [parameter(part, part.text.slice(1))];
      case "ParameterExpansion":
        return [this.#bracedParameter(part)];
      case "ArithmeticExpansion":
        return [{ kind: "arithmetic", expression: this.expression(part.expression, "0") }];
      case "CommandExpansion":
        return this.#output(part);
      case "ProcessSubstitution":
        return unsupported(part, `process substitution (${part.operator}(...))`);
    }
  }

  #output(part: Place & { readonly script: Bash.ParsedScript | undefined }): Word {
    if (!part.script) throw new Refusal(part, "the script is nested too deeply");
    return [{ kind: "output", command: this.#convertScript(part.script) }];
  }

  #bracedParameter(part: Bash.ParameterExpansionPart): WordPart {
    const { operation } = part;
    if (part.index) unsupported(part, `an array (${part.text})`);
    if (part.prefix || (operation && operation.type !== "Default")) {
      unsupported(part, `the parameter expansion ${part.text}`);
    }
    const fallback = operation && {
      operator: operation.operator,
      word: this.word(operation.operand),
    };
    return { ...parameter(part, part.parameter), fallback };
  }

  /** `blank` is the value of an expression that was left out. */
  expression(node: Bash.ArithmeticExpression | undefined, blank = ""): Expression {
    switch (node?.type) {
      case undefined:
        return { kind: "operand", word: literal(blank) };
      case "ArithmeticGroup":
        return this.expression(node.expression);
      case "ArithmeticCommandExpansion":
        return { kind: "operand", word: this.#output(node) };
      case "ArithmeticWord":
        return { kind: "operand", word: this.#operand(node) };
      case "ArithmeticTernary":
        return {
          kind: "choice",
          test: this.expression(node.test),
          ifTrue: this.expression(node.consequent),
          ifFalse: this.expression(node.alternate),
        };
      case "ArithmeticUnary":
        return this.#unary(node);
      case "ArithmeticBinary":
        return this.#binary(node);
    }
  }

  #operand(node: Bash.ArithmeticWord): Word {
    if (node.parts) return this.word(node);
    if (node.value.startsWith("$")) return [parameter(node, node.value.slice(1))];
    if (/^\w+$/.test(node.value)) return literal(node.value);
    const problem = node.value ? `'${node.value}' is not a whole number` : "an operand is missing";
    throw new Refusal(node, `syntax error in arithmetic: ${problem}`);
  }

  #unary({ operator, operand: target, prefix }: Bash.ArithmeticUnary): Expression {
    const operand = this.expression(target);
    if (operator !== "++" && operator !== "--") return { kind: "unary", operator, operand };
    const right = this.expression(undefined, "1");
    const value: Expression = { kind: "binary", operator: operator[0], left: operand, right };
    return { kind: "assign", name: assignedName(target), value, givesOldValue: !prefix };
  }

  #binary(node: Bash.ArithmeticBinary): Expression {
    const [left, right] = [this.expression(node.left), this.expression(node.right)];
    const operator = /^([-+*/%&|^]|<<|>>|)=$/.exec(node.operator)?.[1];
    if (operator === undefined) return { kind: "binary", operator: node.operator, left, right };
    const value: Expression = operator ? { kind: "binary", operator, left, right } : right;
    return { kind: "assign", name: assignedName(node.left), value };
  }
}

function assignedName(node: Bash.ArithmeticExpression): string {
  if (node.type === "ArithmeticWord" && VARIABLE_NAME.test(node.value)) return node.value;
  throw new Refusal(node, "syntax error in arithmetic: only a variable can be assigned to");
}

// Brace expansion: {1..5}, {0..20..5} and {a,b}.

const MAX_WORDS = 100_000;

function checkWordCount(place: Place, count: number): void {
  if (count > MAX_WORDS) throw new Refusal(place, `braces may give ${MAX_WORDS} words at most`);
}

function sequence(place: Place, first: number, last: number, stride = "1"): number[] {
  const step = Math.max(Math.abs(Number(stride)), 1);
  const length = Math.floor(Math.abs(last - first) / step) + 1;
  checkWordCount(place, length);
  return Array.from({ length }, (_, index) => first + Math.sign(last - first) * step * index);
}

/** `text` includes the braces. */
function expandBraces(place: Place, text: string): string[] {
  const inner = text.slice(1, -1);
  if (/[$`]/.test(inner)) {
    unsupported(place, `an expansion inside braces (${text})`, "write $(seq 1 $n)");
  }
  if (/[{}'"\\*?]/.test(inner)) unsupported(place, `nesting or quoting inside braces (${text})`);
  if (inner.includes(",")) return inner.split(",");
  const numbers = /^(-?\d{1,15})\.\.(-?\d{1,15})(?:\.\.(-?\d{1,15}))?$/.exec(inner);
  if (numbers) {
    const [, first, last, stride] = numbers;
    const isPadded = /^0\d/.test(first) || /^0\d/.test(last);
    const width = isPadded ? Math.max(first.length, last.length) : 0;
    return sequence(place, Number(first), Number(last), stride).map((value) =>
      String(value).padStart(width, "0"),
    );
  }
  const letters = /^([a-z])\.\.([a-z])$/i.exec(inner);
  if (!letters) return [text];
  return sequence(place, letters[1].charCodeAt(0), letters[2].charCodeAt(0)).map((code) =>
    String.fromCharCode(code),
  );
}

// Why a script cannot run, and where.

export interface Place {
  /** An offset in the script. */
  readonly pos: number;
}

export class Refusal extends Error {
  override name = "Refusal";
  readonly offset: number;

  constructor({ pos }: Place, message: string) {
    super(message);
    this.offset = pos;
  }
}

export function unsupported(place: Place, what: string, advice?: string): never {
  throw new Refusal(place, `${what} is not supported${advice ? `; ${advice}` : ""}`);
}
