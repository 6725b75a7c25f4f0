// How hard `rtemu stress` works the kernel under true races.
import { timeRtemu } from "./command.mjs";

export async function measure() {
  const { operations } = JSON.parse(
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
