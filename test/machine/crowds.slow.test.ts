import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { rtemuProcess, scratch } from "../support/cli.ts";
import { crowdedSets } from "../support/task-sets.ts";

// A CPU with 1,023 tasks still runs ahead, and one with 1,024 does not.
const sets = fc.sample(crowdedSets([1, 40, 700, 1023, 1024, 2000]), { seed: 1, numRuns: 4 });

test.each([...sets.keys()])(
  "crowded set %i is clean and the same on each engine",
  async (index) => {
    const cwd = scratch({ "set.json": JSON.stringify(sets[index]) });
    const digests = new Set<string>();
    for (const engine of ["inline", "threads", "cores"]) {
      const args = ["run", "set.json", "--engine", engine, "--check", "--trace", "t.dat"];
      expect(await rtemuProcess(args, { cwd })).toMatchObject({ status: 0 });
      const trace = readFileSync(join(cwd, "t.dat"));
      digests.add(createHash("sha256").update(trace).digest("hex"));
    }
    expect(digests.size).toBe(1);
  },
);
