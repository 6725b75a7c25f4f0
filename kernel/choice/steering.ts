/** How an exploration or a replay decides what happens next. This file touches no RAM. */
export interface Steering {
  readonly choices: readonly number[];
}
