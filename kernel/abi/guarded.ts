/**
 * Shared with the guards that the compiler puts in users' code. Whoever enters such code zeroes
 * its loops' `rounds`, and finds the `site` of its last call here afterwards.
 */
export const guarded = { rounds: 0, site: 0 };

/** What a loop's guard throws. */
export class RunawayLoop extends Error {
  override name = "RunawayLoop";
  /** The sysctl that would let the loop go on, if any. */
  readonly sysctl: string | undefined;

  constructor(message: string, sysctl?: string) {
    super(message);
    this.sysctl = sysctl;
  }
}
