/** A broken kernel contract. It halts the machine, and the host prints a state dump. */
export class KernelPanic extends Error {
  override name = "KernelPanic";
}

export function panic(message: string): never {
  throw new KernelPanic(message);
}

export function assert(holds: boolean, contract: string): asserts holds {
  if (!holds) panic(contract);
}
