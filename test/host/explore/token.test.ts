import fc from "fast-check";
import { expect, test } from "vitest";
import { InputError } from "../../../host/base/errors.ts";
import {
  decodeToken,
  encodeToken,
  type TokenContent,
} from "../../../host/campaign/explore/token.ts";

const optional = <Value>(arbitrary: fc.Arbitrary<Value>) =>
  fc.option(arbitrary, { nil: undefined });
const deviations = fc
  .uniqueArray(
    fc.tuple(
      fc.nat(1e7),
      fc.oneof(fc.integer({ min: -66, max: 0 }), fc.integer({ min: 100, max: 2 ** 22 })),
    ),
    { selector: ([decision]) => decision },
  )
  .map((list) => list.sort(([one], [other]) => one - other));

const contents: fc.Arbitrary<TokenContent> = fc.record({
  sourceHash: fc.nat(2 ** 24 - 1),
  trailHash: fc.nat(2 ** 24 - 1),
  cpus: optional(fc.integer({ min: 1, max: 64 })),
  limitNs: optional(fc.maxSafeNat().map((ns) => ns || 1)),
  seed: fc.maxSafeNat(),
  steering: fc.record({
    rules: fc.constant(2),
    hasStrictWakeUps: fc.boolean(),
    isPatient: fc.boolean(),
    isPlain: fc.boolean(),
    liftsPriorities: fc.boolean(),
    jitterNs: fc.maxSafeNat(),
    maxSteps: fc.integer({ min: 1, max: 1e7 }),
    deviations,
  }),
  ignored: fc.subarray(["race", "deadline-miss"] as const as ("race" | "deadline-miss")[]),
  args: optional(fc.array(fc.string({ unit: "grapheme" }), { minLength: 1 })),
  sysctls: optional(fc.dictionary(fc.stringMatching(/^kernel\.[a-z_]+$/), fc.integer())),
  modules: optional(fc.array(fc.string())),
  speeds: optional(fc.array(fc.constantFrom(0.5, 1, 0.001))),
  isolated: optional(fc.array(fc.nat(63))),
});

test("a token is one shell word that gives back all that was put in", () => {
  const property = fc.property(contents, (content) => {
    const token = encodeToken(content);
    expect(token).toMatch(/^rt2-[\w-]+$/);
    expect(decodeToken(token)).toEqual(content);
  });
  fc.assert(property, { seed: 1 });
});

test("a token that is cut short, or has a character changed, is refused", () => {
  const property = fc.property(
    contents,
    fc.nat(),
    fc.constantFrom(..."Aaz09-_ !"),
    (content, place, character) => {
      const token = encodeToken(content);
      const at = place % token.length;
      expect(() => decodeToken(token.slice(0, at))).toThrow(InputError);
      fc.pre(token[at] !== character);
      expect(() => decodeToken(token.slice(0, at) + character + token.slice(at + 1))).toThrow(
        InputError,
      );
    },
  );
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test("a newer version, and what is no token at all, are told apart", () => {
  expect(() => decodeToken("rt3-AAAA")).toThrow(/version 3.*update rtemu/);
  expect(() => decodeToken("counter.ts")).toThrow(/not a replay token.*after the file/);
});
