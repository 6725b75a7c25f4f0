// Why a script cannot run, and where.

export interface Place {
  /** An offset in the script. */
  readonly pos: number;
}

export class Refusal extends Error {
  override name = "Refusal";
  readonly offset: number;

  constructor({ pos }: Place, message: string) {
    super(message);
    this.offset = pos;
  }
}

export function unsupported(place: Place, what: string, advice?: string): never {
  throw new Refusal(place, `${what} is not supported${advice ? `; ${advice}` : ""}`);
}
