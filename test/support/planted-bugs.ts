// Kernels with one bug each. They are made by editing the source as it is bundled, so the shipped
// kernel has no trace of them.
import { join } from "node:path";
import { build } from "rolldown";
import { workerBuild } from "../../scripts/bundles.ts";
import { scratch } from "./cli.ts";

export type Edit = readonly [file: string, from: string | RegExp, to: string];

/** Returns the worker's file. Fails if the source no longer has the text that an edit looks for. */
export async function buildWorkerWith(...edits: Edit[]) {
  const missed = new Set(edits);
  const plant = {
    name: "plant",
    transform(source: string, id: string) {
      let code = source;
      for (const edit of edits.filter(([file]) => id.endsWith(file))) {
        const edited = code.replace(edit[1], edit[2]);
        if (edited !== code) missed.delete(edit);
        code = edited;
      }
      return code;
    },
  };
  const file = join(scratch(), "worker.cjs");
  await build(workerBuild(file, [plant]));
  if (missed.size > 0) throw new Error(`cannot plant ${[...missed].join("; ")}`);
  return file;
}
