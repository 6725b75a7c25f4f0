// The viewer as one file: its style, the schedules as they stream in, and then its program.
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import type { OutputFile } from "../base/files.ts";
import { builtFile } from "../base/package.ts";
import type { Picture } from "../trace/schedule.ts";
import { encodeSchedule } from "./codec.ts";

export function htmlPicture(file: OutputFile): Picture {
  const read = (name: string): string => readFileSync(builtFile(name), "utf8");
  const script = read("viewer.js");
  const hash = createHash("sha256").update(script).digest("base64");
  file.write(`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'sha256-${hash}'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>rtemu</title>
<style>${read("viewer.css")}</style>
${read("viewer-body.html")}`);
  const writeData = (kind: string, text: string): void =>
    file.write(`<script type="application/x-rtemu" data-kind="${kind}">${text}</script>\n`);
  return {
    add: (title) =>
      encodeSchedule(
        (chunk) => writeData("records", Buffer.from(chunk).toString("base64")),
        // Without a "<", no name can end the element.
        (summary) =>
          writeData("summary", JSON.stringify({ title, summary }).replaceAll("<", "\\u003c")),
      ),
    finish() {
      file.write(`<script>${script}</script>\n</html>\n`);
      file.commit();
    },
  };
}
