// Whatever an earlier release did, this one does. It may add, but not take away or change.
import { execFileSync } from "node:child_process";
import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import manifest from "../package.json" with { type: "json" };
import { flagsIn, outcomeOf, typesOf, valuesOf } from "../scripts/public-surface.ts";
import tsconfig from "../tsconfig.json" with { type: "json" };
import corrections from "./fixtures/releases/corrections.json" with { type: "json" };
import { root, rtemu, scratch } from "./support/cli.ts";

const releases = join(root, "test/fixtures/releases");
const versions = readdirSync(releases).filter((name) => /^\d/.test(name));

/** By the hash of a file with a wrong result: the hash of the corrected one. */
const corrected = new Map(corrections.flatMap(({ hashes }) => Object.entries(hashes)));

/** A report may say more: a call's arguments and result, and the causes of a failure. */
function allowingMore(key: string, value: unknown) {
  if (typeof value !== "string" || !["action", "message"].includes(key)) return value;
  const literal = value.replace(/[^\w\s]/g, "\\$&");
  return expect.stringMatching(`^${literal.replace("\\(\\)", "\\(.*\\).*")}`);
}

test("the first release is among those recorded", () => {
  expect(versions).toContain("1.0.0");
});

describe.each(versions)("release %s", (version) => {
  const recorded = (name: string) =>
    JSON.parse(readFileSync(join(releases, version, "recorded", name), "utf8"));
  const copyInputs = () => {
    const cwd = scratch();
    cpSync(join(releases, version, "inputs"), cwd, { recursive: true });
    return cwd;
  };

  test.each(recorded("exports.json"))(
    "$entryPoint keeps its values, its types and their members",
    async ({ entryPoint, values, types }) => {
      const built = manifest.exports[entryPoint.replace("rtemu", ".")].default;
      expect(valuesOf(await import(join(root, built)))).toMatchObject(values);
      const current = typesOf(join(root, tsconfig.compilerOptions.paths[entryPoint][0]));
      for (const [name, members] of Object.entries(types))
        expect(current[name], name).toEqual(expect.arrayContaining(members));
    },
  );

  test.each(recorded("flags.json"))(
    "rtemu $command keeps its flags",
    async ({ command, flags }) => {
      const { stdout } = await rtemu(command ? [command, "--help"] : ["--help"]);
      expect(stdout).toContain(`Usage: rtemu ${command}`);
      expect(flagsIn(stdout)).toEqual(expect.arrayContaining(flags));
    },
  );

  for (const { command, ...outcome } of recorded("runs.json")) {
    test(`rtemu ${command.replace(/ --json.*/, "")} gives the same`, async () => {
      for (const [name, hash] of Object.entries<string>(outcome.files))
        outcome.files[name] = corrected.get(hash) ?? hash;
      const isReplay = command.startsWith("replay");
      const expected = isReplay ? JSON.parse(JSON.stringify(outcome), allowingMore) : outcome;
      expect(await outcomeOf(rtemu, command, copyInputs())).toMatchObject(expected);
    });
  }

  // `npm run lint` checks its types.
  test("a user's test of the API passes", () => {
    const cwd = copyInputs();
    mkdirSync(join(cwd, "node_modules"));
    symlinkSync(root, join(cwd, "node_modules/rtemu"));
    cpSync(join(cwd, "api-user.ts"), join(cwd, "api-user.mts"));
    execFileSync(join(root, "node_modules/.bin/tsx"), ["api-user.mts"], { cwd });
  });
});
