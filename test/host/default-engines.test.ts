import { Command } from "commander";
import { expect, onTestFinished, test, vi } from "vitest";
import { addDemoCommand, addShellCommand } from "../../host/cli/commands/run.ts";
import { Session } from "../../host/run/session.ts";

test.each([
  ["demo", "cores"],
  ["shell", "cores"],
  ["shell --engine inline", "inline"],
  ["shell -c true", "threads"],
])("at a terminal, rtemu %s boots on %s", async (line, engine) => {
  const { isTTY } = process.stdin;
  process.stdin.isTTY = true;
  const spies = [
    // The commands would keep their handlers for Ctrl-C.
    vi.spyOn(process, "on").mockReturnThis(),
    vi.spyOn(process.stdout, "write").mockReturnValue(true),
    vi.spyOn(Session.prototype, "run").mockImplementation(async function (this: Session) {
      throw new Error(`boots on ${this.config.engine}`);
    }),
  ];
  onTestFinished(() => {
    process.stdin.isTTY = isTTY;
    for (const spy of spies) spy.mockRestore();
  });
  const program = new Command();
  addDemoCommand(program);
  addShellCommand(program);
  await expect(program.parseAsync(line.split(" "), { from: "user" })).rejects.toThrow(
    `boots on ${engine}`,
  );
});
