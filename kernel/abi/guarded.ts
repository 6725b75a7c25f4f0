/**
 * Shared with the guards that the compiler puts in users' code. Whoever enters such code bumps
 * `entries`, and finds the `site` of its last call here afterwards.
 */
export const guarded = { entries: 0, site: 0 };
