import { expect, test } from "vitest";
import { Sources } from "../../host/load/program/sources.ts";

test("checking a file finds every form of import, and nothing that only looks like one", async () => {
  const main = `import "./a.js"; import { b } from "./b.js"; export * from "./c.js"; b();
    // var _x = require('./comment.js');
    try { require('./optional.js'); } catch {}`;
  const sources = new Sources("/", { "main.js": main, "a.js": "", "b.js": "", "c.js": "" });
  await sources.check("/main.js");
  expect(sources.paths).toEqual(["/main.js", "/a.js", "/b.js", "/c.js"]);
});
