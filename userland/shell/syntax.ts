// A parsed script, as the host hands it to the shell. It is plain JSON, so that a subshell can get it.

export type Expression =
  /** A number, or the name of a variable. */
  | { readonly kind: "operand"; readonly word: Word }
  | { readonly kind: "unary"; readonly operator: string; readonly operand: Expression }
  | {
      readonly kind: "binary";
      readonly operator: string;
      readonly left: Expression;
      readonly right: Expression;
    }
  | {
      readonly kind: "choice";
      readonly test: Expression;
      readonly ifTrue: Expression;
      readonly ifFalse: Expression;
    }
  /** `i += 2` comes as `i = i + 2`. Only `i++` and `i--` give the old value. */
  | {
      readonly kind: "assign";
      readonly name: string;
      readonly value: Expression;
      readonly givesOldValue?: boolean;
    };

export interface Parameter {
  readonly kind: "parameter";
  readonly name: string;
  /** As in `${1:-40}`. */
  readonly fallback?: { readonly operator: string; readonly word: Word };
}

/** The result of an unquoted expansion is split at blanks. */
export type WordPart = { readonly isQuoted?: boolean } & (
  | { readonly kind: "text"; readonly text: string }
  | Parameter
  | { readonly kind: "arithmetic"; readonly expression: Expression }
  | { readonly kind: "output"; readonly command: Command }
);

export type Word = readonly WordPart[];

export interface Redirection {
  readonly from: "stdout" | "stderr";
  readonly to: "stdout" | "stderr" | Word;
}

export interface SimpleCommand {
  readonly kind: "simple";
  readonly assignments: readonly { readonly name: string; readonly value: Word }[];
  readonly words: readonly Word[];
}

export interface ForLoop {
  readonly kind: "for";
  readonly name: string;
  readonly words: readonly Word[];
  readonly body: Command;
}

export interface WhileLoop {
  readonly kind: "while";
  readonly test: Command;
  readonly body: Command;
  /** The third part of `for ((...))`. */
  readonly step?: Command;
}

export type Construct =
  | SimpleCommand
  | ForLoop
  | WhileLoop
  | { readonly kind: "list" | "pipeline"; readonly commands: readonly Command[] }
  | { readonly kind: "and" | "or"; readonly left: Command; readonly right: Command }
  | { readonly kind: "not" | "subshell" | "background"; readonly command: Command }
  | { readonly kind: "arithmetic"; readonly expression: Expression }
  | {
      readonly kind: "if";
      readonly test: Command;
      readonly ifTrue: Command;
      readonly ifFalse: Command;
    }
  | {
      readonly kind: "redirected";
      readonly command: Command;
      readonly redirections: readonly Redirection[];
    };

/** `text` is the start of its source, for `jobs`. */
export type Command = Construct & { readonly line: number; readonly text: string };

/** What the host's `parseScript` and `readScript` answer. */
export type Parsed =
  { readonly command: Command } | { readonly error: string; readonly status: number };

export const VARIABLE_NAME = /^[A-Za-z_]\w*$/;
/** The only commands that read standard input. */
export const FILTERS: readonly string[] = ["cat", "grep", "head", "tail", "tee", "wc"];
/** Output can go only to these files, and to /dev/null. */
export const KERNEL_PATH = /^\/(proc|sys)(\/|$)/;

/** The word's text, if it has no expansion. */
export function literalText(word: Word): string | undefined {
  const texts = word.flatMap((part) => (part.kind === "text" ? [part.text] : []));
  return texts.length === word.length ? texts.join("") : undefined;
}
