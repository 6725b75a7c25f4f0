// A process that runs the built command again and again, so that Node, the libraries and the threads
// start once. It evaluates dist/ afresh each time. A command is over when nothing is left for the
// event loop to do, as in a process of its own.
import { createRequire } from "node:module";
import { dirname } from "node:path";
import { Readable } from "node:stream";
import { Piscina } from "./kept-piscina.mjs";
import "./uncounted-ram.cjs";

const [node, , cli, endMark] = process.argv;
const require = createRequire(cli);
require.cache[require.resolve("piscina")].exports = { Piscina };

function finish() {
  const status = process.exitCode ?? 0;
  process.emit("exit", status);
  for (const event of ["exit", "SIGINT", "SIGTERM", "SIGHUP"]) process.removeAllListeners(event);
  for (const stream of [process.stdout, process.stderr]) stream.removeAllListeners("error");
  process.exitCode = undefined;
  process.channel?.ref();
  for (const stream of [process.stdout, process.stderr]) stream.write(`${endMark}${status}\n`);
}

process.on("message", ({ args, cwd, input }) => {
  for (const file of Object.keys(require.cache))
    if (file.startsWith(dirname(cli))) delete require.cache[file];
  process.chdir(cwd);
  process.argv = [node, cli, ...args];
  const stdin = Readable.from([Buffer.from(input)]);
  Object.defineProperty(process, "stdin", { value: stdin, configurable: true });
  process.channel.unref();
  process.once("beforeExit", finish);
  // A module keeps what it has required alive, so each command gets a new one.
  createRequire(cli)(cli);
});
