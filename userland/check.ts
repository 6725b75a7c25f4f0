// Checks of what programs pass to the library. A wrong type is a bug in the program and throws;
// a wrong value of the right type is for the kernel to refuse, with the errno that Linux gives.

import { inspect } from "node:util";
import { findUnknownKey } from "../kernel/abi/spelling.ts";
import { MAX_TIME_NS } from "../kernel/abi/syscalls.ts";

export function rejectArgument(call: string, what: string, value: unknown): never {
  throw new TypeError(`${call}: ${what}, not ${inspect(value, { depth: 1, maxStringLength: 60 })}`);
}

export function integer(call: string, name: string, value: number): number {
  return Number.isInteger(value)
    ? value
    : rejectArgument(call, `${name} must be an integer`, value);
}

/** Rounds to whole nanoseconds. Infinity stands for "for ever". */
export function nanoseconds(call: string, name: string, value: number): number {
  if (typeof value === "number" && value >= 0 && (value <= MAX_TIME_NS || value === Infinity)) {
    return Math.floor(value) === value ? value : Math.round(value);
  }
  return rejectArgument(call, `${name} must be a number of nanoseconds from 0 to 104 days`, value);
}

export function text(call: string, name: string, value: string): string {
  return typeof value === "string"
    ? value
    : rejectArgument(call, `${name} must be a string`, value);
}

export function generatorFunction<Body>(call: string, name: string, value: Body): Body {
  const kind = Object.prototype.toString.call(value);
  if (typeof value === "function" && !kind.includes("Async")) return value;
  return rejectArgument(call, `${name} must be a generator function (function*)`, value);
}

/** For every object that a program passes: it may have only these keys. */
export function withKeys<Given extends object>(
  call: string,
  name: string,
  given: Given,
  keys: readonly (keyof Given)[],
): Given {
  if (typeof given !== "object" || !given)
    rejectArgument(call, `the ${name} must be an object`, given);
  const refusal = findUnknownKey(given, keys as readonly string[], name);
  if (refusal) throw new TypeError(`${call}: ${refusal}`);
  return given;
}
