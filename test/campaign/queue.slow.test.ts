import { once } from "node:events";
import {
  cpSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";
import { Redis } from "ioredis";
import { expect, onTestFinished, test } from "vitest";
import { InputError } from "../../host/base/errors.ts";
import { openRunner } from "../../host/campaign/runner.ts";
import { Sources } from "../../host/load/program/sources.ts";
import { bootConfigOf, loadSource } from "../../host/load/workload.ts";
import { WorkerFault } from "../../host/run/pool.ts";
import { cli, root, scratch } from "../support/cli.ts";
import { startRedis } from "../support/redis.ts";
import { eventually, gatedProgram, start, sweepFolder } from "../sweep/support.ts";

const PASSWORD = "hunter2/xyzzy";
const SWEEP = "{ cpus: 2, policy: [rm, edf], utilisation: [1.2, 1.9], maxPeriod: 50, seeds: 20 }";

async function startWorker(url: string, command = cli) {
  const args = [command, "worker", "--queue", url, "--workers", "1"];
  const worker = start(process.execPath, args, scratch());
  await eventually(() => worker.output).toContain("is ready");
  return worker;
}

function keysOf(url: string) {
  const client = new Redis(url);
  client.on("error", () => {});
  onTestFinished(() => client.disconnect());
  return () => client.keys("*");
}

/** The command of another installation. */
function install(version: string, without: string[] = []) {
  const manifest = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
  const folder = scratch({ "package.json": JSON.stringify({ ...manifest, version }) });
  cpSync(join(root, "dist"), join(folder, "dist"), { recursive: true });
  mkdirSync(join(folder, "node_modules"));
  for (const name of readdirSync(join(root, "node_modules"))) {
    if (without.includes(name)) continue;
    symlinkSync(join(root, "node_modules", name), join(folder, "node_modules", name));
  }
  return join(folder, "dist/cli.cjs");
}

function gatedSweep() {
  const folder = sweepFolder("{ workload: p.ts, parameters: { n: { from: 1, to: 30 } } }");
  writeFileSync(folder.path("p.ts"), gatedProgram(folder.path("gate")));
  writeFileSync(folder.path("gate"), "");
  return folder;
}

test("two workers, one killed mid-job, give the CSV of a local run", async (context) => {
  const { url } = await startRedis(context, PASSWORD);
  const workers = await Promise.all([startWorker(url), startWorker(url)]);
  const folder = gatedSweep();
  const sweep = folder.start("--queue", url, "--json");
  await eventually(() => folder.read("gate")).not.toBe("");
  const [victim] = workers.filter(({ child }) => String(child.pid) === folder.read("gate"));
  victim.child.kill("SIGKILL");
  await victim.ended;
  rmSync(folder.path("gate"));
  expect(await sweep.ended).toBe(0);
  await folder.run("--out", "local.csv");
  expect(folder.rows()).toHaveLength(30);
  expect(folder.read()).toBe(folder.read("local.csv"));

  const generated = sweepFolder(SWEEP);
  await Promise.all([generated.run("--queue", url), generated.run("--out", "local.csv")]);
  expect(generated.rows()).toHaveLength(80);
  expect(generated.read()).toBe(generated.read("local.csv"));

  await eventually(keysOf(url)).toEqual([]);
  const [survivor] = workers.filter((worker) => worker !== victim);
  survivor.child.kill("SIGTERM");
  expect(await survivor.ended).toBe(0);
  const said = [sweep, ...workers].map(({ output }) => output).join() + folder.read();
  expect(said).not.toMatch(/hunter2|xyzzy/);
});

test("a worker needs none of the user's files, and its errors keep their kind", async (context) => {
  const { url } = await startRedis(context);
  await startWorker(url);
  // These files exist only in this process's memory.
  const sources = new Sources(scratch(), {
    "main.ts": `import { spawn, waitpid } from "rtemu";
      export default function* ([name]) { yield* waitpid(yield* spawn("./" + name + ".ts")); }`,
    "child.ts": `import { check } from "./check.ts"; export default check;`,
    "check.ts": `import { pause } from "rtemu";\nexport function* check() {\nyield* pause(); }`,
    "die.ts": "export default function* () { process.reallyExit(1); }",
  });
  const { workload, context: loaded } = await loadSource({ script: "" }, {});
  const base = await bootConfigOf(workload, { engine: "inline" }, loaded);
  const jobOf = (name: string, sysctls = {}) => {
    const image = { program: join(sources.cwd, "main.ts"), argv: ["main", name] };
    return [{ config: { ...base, sysctls, processes: [{ name: "main", image }] }, criteria: {} }];
  };
  const runner = await openRunner({ sources, queue: url });
  onTestFinished(() => runner.close());
  const run = (job: unknown) => runner.run<{ rows: { failure: string }[] }>("sweepWorkload", job);
  await expect(run(jobOf("child", { "no.such": 1 }))).rejects.toBeInstanceOf(InputError);
  await expect(run(jobOf("die"))).rejects.toBeInstanceOf(WorkerFault);
  expect((await run(jobOf("child"))).rows[0].failure).toContain("check.ts:3");
});

test("a sweep waits for a worker, which cleans up after it if it is killed", async (context) => {
  const { url, stop } = await startRedis(context);
  const folder = gatedSweep();
  const sweep = folder.start("--queue", url);
  await eventually(() => sweep.output).toContain("no worker is listening");
  const worker = await startWorker(url);
  await eventually(() => folder.read("gate")).not.toBe("");
  const keys = keysOf(url);
  expect(await keys()).not.toEqual([]);
  sweep.child.kill("SIGKILL");
  await eventually(keys).toEqual([]);

  writeFileSync(folder.path("gate"), "");
  const resumed = folder.start("--queue", url);
  await eventually(() => folder.read("gate")).not.toBe("");
  await stop();
  expect(await resumed.ended).toBe(2);
  expect(resumed.output).toContain(`rtemu: lost the Redis at ${url}`);
  await eventually(() => worker.output).toContain("retrying");
  worker.child.kill("SIGTERM");
  expect(await worker.ended).toBe(0);
});

test("a worker that is cut off mid-job comes back, and the job is run again", async (context) => {
  const { url } = await startRedis(context);
  const client = new Redis(url);
  onTestFinished(() => client.disconnect());
  const worker = await startWorker(url);
  const [, listener] = /id=(\d+)/.exec(String(await client.client("LIST", "TYPE", "PUBSUB"))) ?? [];
  const folder = gatedSweep();
  const sweep = folder.start("--queue", url);
  await eventually(() => folder.read("gate")).not.toBe("");
  await client.client("KILL", "ID", listener);
  await eventually(() => worker.output).toContain("left campaign");
  rmSync(folder.path("gate"));
  expect(await sweep.ended).toBe(0);
  const squares = Array.from({ length: 30 }, (_, index) => String((index + 1) ** 2));
  expect(folder.rows().map(({ output }) => output)).toEqual(squares);
});

test("a worker of another version refuses the jobs, and both sides say so", async (context) => {
  const { url } = await startRedis(context);
  const worker = await startWorker(url, install("0.0.7"));
  const { status, stderr } = await sweepFolder(SWEEP).run("--queue", url);
  expect([status, stderr]).toEqual([
    2,
    expect.stringMatching(/refuse the jobs.*version is 0\.0\.7/),
  ]);
  expect(worker.output).toMatch(/refused the jobs.*this worker's is 0\.0\.7/);
  expect(await keysOf(url)()).toEqual([]);
});

test("a Redis that cannot be used is a clear error, without the password", async (context) => {
  const [locked, stopped] = await Promise.all([startRedis(context, "other"), startRedis(context)]);
  const silent = createServer((socket) => socket.on("error", () => {}).resume());
  await once(silent.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void silent.close());
  await stopped.stop();
  const at = (port: number, password = "hunter2") => `redis://:${password}@127.0.0.1:${port}`;
  const cases = [
    [at(stopped.port), `Redis at redis://127.0.0.1:${stopped.port}: the connection was refused`],
    [at((silent.address() as AddressInfo).port), "it does not answer"],
    [at(locked.port), "refused the user name or the password"],
    [`redis://127.0.0.1:${locked.port}`, "it wants a password"],
    [at(locked.port, PASSWORD), "--queue takes redis://"],
  ];
  const refuse = async ([url, message]: string[]) => {
    const { run, cwd } = sweepFolder(SWEEP);
    const { status, stderr } = await run("--queue", url);
    expect([status, stderr]).toEqual([2, expect.stringContaining(message)]);
    expect(stderr).toMatch(/^rtemu: (?!.*hunter2).*\n$/);
    expect(readdirSync(cwd)).toEqual(["s.yaml"]);
  };
  await Promise.all(cases.map(refuse));
});

test("BullMQ is needed for --queue, and for nothing else", async (context) => {
  const { url } = await startRedis(context);
  const command = [install("1.0.0", ["bullmq", "ioredis"]), "sweep", "s.yaml"];
  const { cwd } = sweepFolder(SWEEP);
  const queued = start(process.execPath, [...command, "--queue", url], cwd);
  expect(await queued.ended).toBe(2);
  expect(queued.output).toContain("npm install bullmq ioredis");
  expect(await start(process.execPath, command, cwd).ended).toBe(0);
});
