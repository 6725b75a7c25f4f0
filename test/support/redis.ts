import { spawn } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { onTestFinished } from "vitest";
import { outsideProgram, scratch } from "./cli.ts";

export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

/** A redis-server on loopback that stores nothing, and ends with the test. */
export async function startRedis(
  context: Parameters<typeof outsideProgram>[0],
  password = "",
  more: Record<string, string | number> = {},
) {
  const program = outsideProgram(context, "redis-server");
  const port = await freePort();
  const settings = {
    port,
    bind: "127.0.0.1",
    save: "",
    dir: scratch(),
    requirepass: password,
    ...more,
  };
  const args = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, String(value)]);
  const server = spawn(program, args);
  const closed = once(server, "close");
  const stop = async () => {
    server.kill("SIGKILL");
    await closed;
  };
  onTestFinished(stop);
  await new Promise<void>((resolve, reject) => {
    let log = "";
    server.stdout.on("data", (text) => {
      log += text;
      if (log.includes("Ready to accept connections")) resolve();
    });
    closed.then(() => reject(new Error(`redis-server ended:\n${log}`)));
  });
  const credentials = password && `:${encodeURIComponent(password)}@`;
  return { url: `redis://${credentials}127.0.0.1:${port}`, port, stop };
}
