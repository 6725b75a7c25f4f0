// How hard `rtemu stress` works the kernel under true races.
import { type Row, timeRtemu } from "./command.ts";

export async function measure(): Promise<Row[]> {
  const { operations }: { operations: number } = JSON.parse(
    timeRtemu(["stress", "--cpus", "8", "--for", "20s", "--json"]).stdout,
  );
  const measured = `${operations.toLocaleString("en")} operations`;
  return [
    {
      what: "20 s of stress on `live`, 8 CPUs",
      measured,
      target: "over 200,000",
      isMet: operations > 200_000,
    },
  ];
}
