// Runs what the README and docs/ show. Each page gets a folder with the examples in it.
import { execFile } from "node:child_process";
import {
  chmodSync,
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { cli, root, scratch } from "./support/cli.ts";
import { startRedis } from "./support/redis.ts";
import { slowTest } from "./support/slow.ts";

const pages = [
  "README.md",
  ...readdirSync(join(root, "docs"))
    .filter((name) => name.endsWith(".md"))
    .map((name) => `docs/${name}`),
];
const read = (page: string) => readFileSync(join(root, page), "utf8");

function createFolder() {
  const cwd = scratch({
    "bin/rtemu": `#!/bin/sh\nexec "${process.execPath}" "${cli}" "$@"\n`,
    "package.json": '{ "type": "module" }',
  });
  chmodSync(join(cwd, "bin/rtemu"), 0o755);
  cpSync(join(root, "examples"), join(cwd, "examples"), { recursive: true });
  mkdirSync(join(cwd, "node_modules"));
  symlinkSync(root, join(cwd, "node_modules/rtemu"));
  symlinkSync(join(root, "node_modules/vitest"), join(cwd, "node_modules/vitest"));
  return cwd;
}

async function expectStatus(cwd: string, command: string, expected: number, variables = {}) {
  const env = {
    ...process.env,
    NODE_EXTRA_CA_CERTS: undefined,
    PATH: `${join(cwd, "bin")}:${process.env.PATH}`,
    ...variables,
  };
  const outcome = await new Promise<{ status: unknown; output: string }>((resolve) => {
    execFile("bash", ["-ec", command], { cwd, env, maxBuffer: 2 ** 26 }, (error, stdout, stderr) =>
      resolve({ status: error?.code ?? 0, output: stdout.slice(-2000) + stderr }),
    );
  });
  expect(outcome.status, `${command}\n${outcome.output}`).toBe(expected);
}

function expectedStatus(text: string) {
  return Number(/# exits (\d+)\s*$/.exec(text)?.[1] ?? 0);
}

slowTest.for(pages)("the commands of %s work", async (page, context) => {
  const cwd = createFolder();
  for (const [, info, body] of read(page).matchAll(/^```(.*)\n([\s\S]*?)^```/gm)) {
    const file = / file=(\S+)/.exec(info)?.[1];
    if (file) writeFileSync(join(cwd, file), body);
    if (file?.endsWith(".test.ts"))
      await expectStatus(
        cwd,
        `"${process.execPath}" node_modules/vitest/vitest.mjs run ./${file}`,
        0,
      );
    if (info === "sh guest")
      await expectStatus(cwd, 'rtemu shell -c "$SCRIPT"', expectedStatus(body), { SCRIPT: body });
    if (info === "sh redis")
      await expectStatus(cwd, body, 0, { REDIS_URL: (await startRedis(context)).url });
    if (info !== "sh") continue;
    for (const line of body.replaceAll("\\\n", " ").trim().split("\n"))
      await expectStatus(cwd, line, expectedStatus(line));
  }
});

test.each(pages)("the links of %s lead somewhere", (page) => {
  const anchorOf = (heading: string) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-");
  const broken = [...read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].filter(
    ([, file, anchor]) => {
      const target = file ? join(dirname(page), file) : page;
      if (!existsSync(join(root, target))) return true;
      return (
        anchor &&
        ![...read(target).matchAll(/^#+ (.*)/gm)].some(
          ([, heading]) => anchorOf(heading) === anchor,
        )
      );
    },
  );
  expect(broken.map(([link]) => link)).toEqual([]);
  expect(page === "README.md" || read("README.md").includes(`(${page})`)).toBe(true);
});
