// What tracing costs, and how the viewer copes with a million events.
import { execFileSync, spawnSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { chromium } from "playwright-core";

const fromRoot = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));
const REPORT_MEMORY =
  "data:text/javascript,process.on('exit',()=>console.error(process.resourceUsage().maxRSS))";
const SHORT_S = 60;
const LONG_S = 10 * SHORT_S;
/** Of W2, for just over a million events. */
const MILLION_EVENTS_S = 111;

function runW2(cwd, seconds, engine, ...traces) {
  for (const trace of traces) rmSync(join(cwd, trace), { force: true });
  const args = ["run", "W2.json", "--json", "--for", `${seconds}s`, "--engine", engine];
  const startMs = performance.now();
  const { status, stderr } = spawnSync(
    process.execPath,
    [
      "--import",
      REPORT_MEMORY,
      fromRoot("dist/cli.cjs"),
      ...args,
      ...traces.flatMap((trace) => ["--trace", trace]),
    ],
    { cwd, encoding: "utf8" },
  );
  if (status !== 0) throw new Error(stderr);
  return {
    wallMs: performance.now() - startMs,
    peakMib: Number(stderr.trim().split("\n").at(-1)) / 1024,
  };
}

/** Start-up is left out of both times, since it would flatter the ratio. */
function tracingRows(cwd, engine) {
  const startUpMs = runW2(cwd, 0.001, engine).wallMs;
  const pairs = [1, 2].map(() => [runW2(cwd, LONG_S, engine), runW2(cwd, LONG_S, engine, "x.dat")]);
  const [plainMs, tracedMs] = [0, 1].map(
    (side) => Math.min(...pairs.map((pair) => pair[side].wallMs)) - startUpMs,
  );
  const shortMib = runW2(cwd, SHORT_S, engine, "x.dat").peakMib;
  const longMib = pairs[0][1].peakMib;
  return [
    {
      what: `W2 on ${engine}: speed with --trace x.dat, over speed without`,
      measured: (plainMs / tracedMs).toFixed(2),
      target: ">= 0.5",
      isMet: plainMs / tracedMs >= 0.5,
    },
    {
      what: `W2 on ${engine}: peak memory with --trace x.dat, at ten times the length`,
      measured: `${(longMib / shortMib).toFixed(2)} (${shortMib.toFixed(0)} to ${longMib.toFixed(0)} MiB)`,
      target: "<= 1.2",
      isMet: longMib / shortMib <= 1.2,
    },
  ];
}

/** Runs in the page: pans a step in every frame, at each zoom from the whole trace down to 50 ms. */
async function timeFrames() {
  const nextFrame = () => new Promise(requestAnimationFrame);
  const framesMs = [];
  for (let zoom = 0; zoom < 11; zoom++) {
    dispatchEvent(new KeyboardEvent("keydown", { key: "+" }));
    await nextFrame();
    for (let step = 0; step < 12; step++) {
      const startMs = performance.now();
      const wheel = new WheelEvent("wheel", { deltaX: 15, clientX: 600, clientY: 200 });
      document.getElementById("lanes").dispatchEvent(wheel);
      await nextFrame();
      framesMs.push(performance.now() - startMs);
    }
  }
  return framesMs.sort((one, other) => one - other);
}

async function viewerRows(cwd) {
  runW2(cwd, MILLION_EVENTS_S, "inline", "x.html", "x.txt");
  const events = Number(execFileSync("grep", ["-cv", "^#", "x.txt"], { cwd, encoding: "utf8" }));
  const browser = await chromium.launch({
    executablePath: execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
    args: ["--disable-gpu", "--disable-background-networking", "--disable-component-update"],
  });
  try {
    const page = await browser.newPage({ viewport: { width: 1600, height: 900 } });
    const startMs = performance.now();
    await page.goto(pathToFileURL(join(cwd, "x.html")).href);
    await page.waitForSelector("#statistics td");
    await page.evaluate("new Promise(requestAnimationFrame)");
    const openS = (performance.now() - startMs) / 1000;
    const framesMs = await page.evaluate(timeFrames);
    const slowMs = framesMs[Math.floor(framesMs.length * 0.95)];
    return [
      {
        what: `viewer: opens ${events.toLocaleString("en")} events`,
        measured: `${openS.toFixed(2)} s`,
        target: "< 3 s",
        isMet: events >= 1e6 && openS < 3,
      },
      {
        what: "viewer: a frame while panning them, 95th percentile, without a GPU",
        measured: `${slowMs.toFixed(1)} ms`,
        target: "< 34 ms",
        isMet: slowMs < 34,
      },
    ];
  } finally {
    await browser.close();
  }
}

export async function measure() {
  const cwd = mkdtempSync(join(tmpdir(), "rtemu-bench-"));
  try {
    const workloads = JSON.parse(readFileSync(fromRoot("test/fixtures/bench.json"), "utf8"));
    writeFileSync(
      join(cwd, "W2.json"),
      JSON.stringify(workloads.find(({ name }) => name === "W2").taskSet),
    );
    return [
      ...tracingRows(cwd, "inline"),
      ...tracingRows(cwd, "threads"),
      ...(await viewerRows(cwd)),
    ];
  } finally {
    rmSync(cwd, { recursive: true, force: true });
  }
}
