// The operators of $((...)), on 64-bit integers.
import { Abort } from "./state.ts";

const BITS = 64;

function divisor(value: bigint): bigint {
  if (value === 0n) throw new Abort("division by 0");
  return value;
}

function power(base: bigint, exponent: bigint): bigint {
  if (exponent < 0n) throw new Abort("exponent less than 0");
  if (exponent === 0n) return 1n;
  const half = power(base, exponent / 2n);
  return BigInt.asIntN(BITS, half * half * (exponent % 2n === 1n ? base : 1n));
}

const BINARY: Readonly<Record<string, (left: bigint, right: bigint) => bigint | boolean>> = {
  "+": (left, right) => left + right,
  "-": (left, right) => left - right,
  "*": (left, right) => left * right,
  "/": (left, right) => left / divisor(right),
  "%": (left, right) => left % divisor(right),
  "**": power,
  "<<": (left, right) => left << (right & 63n),
  ">>": (left, right) => left >> (right & 63n),
  "&": (left, right) => left & right,
  "|": (left, right) => left | right,
  "^": (left, right) => left ^ right,
  "<": (left, right) => left < right,
  "<=": (left, right) => left <= right,
  ">": (left, right) => left > right,
  ">=": (left, right) => left >= right,
  "==": (left, right) => left === right,
  "!=": (left, right) => left !== right,
  "&&": (left, right) => left !== 0n && right !== 0n,
  "||": (left, right) => left !== 0n || right !== 0n,
  ",": (_left, right) => right,
};

export function applyBinary(operator: string, left: bigint, right: bigint): bigint {
  return BigInt.asIntN(BITS, BigInt(BINARY[operator](left, right)));
}

export function applyUnary(operator: string, operand: bigint): bigint {
  if (operator === "!") return BigInt(operand === 0n);
  return operator === "~" ? ~operand : applyBinary(operator, 0n, operand);
}

/** Decimal, 0x hexadecimal or 0 octal. An empty text is 0. */
export function toInteger(text: string): bigint {
  const match = /^\s*([+-]?)(0x[\da-f]+|0[0-7]*|[1-9]\d*|)\s*$/i.exec(text);
  if (!match) throw new Abort(`arithmetic: '${text}' is not a whole number`);
  return applyUnary(match[1] || "+", BigInt(match[2].replace(/^0(?=\d)/, "0o")));
}
