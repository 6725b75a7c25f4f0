const ESCAPES: Readonly<Record<string, string>> = {
  a: "\x07",
  b: "\b",
  e: "\x1b",
  f: "\f",
  n: "\n",
  r: "\r",
  t: "\t",
  v: "\v",
  "\\": "\\",
};

/** Turns \n, \t, \033, \x1b and the like into their characters. */
export function expandEscapes(text: string): string {
  return text.replace(/\\(?:(0?[0-7]{1,3})|x([\da-fA-F]{1,2})|(.))/g, (all, octal, hex, letter) =>
    letter
      ? (ESCAPES[letter] ?? all)
      : String.fromCharCode(Number.parseInt(octal ?? hex, octal ? 8 : 16)),
  );
}
