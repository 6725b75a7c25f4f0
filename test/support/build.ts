// Workers and the command line run from dist/, so it must be current.
import { execFileSync } from "node:child_process";

export default function setup() {
  execFileSync(process.execPath, ["scripts/ensure-built.mjs"], { stdio: "inherit" });
}
