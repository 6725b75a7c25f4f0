// What every long command does at a terminal: show progress, and stop gently on Ctrl-C.

const FIRST_PROGRESS_MS = 1000;
const PROGRESS_EVERY_MS = 250;
const ERASE_LINE = "\r\x1b[K";

export interface ProgressLine {
  /** Call before printing anything else. */
  erase(): void;
  stop(): void;
}

/** Keeps one line of standard error up to date, if that is a terminal and the work is slow. */
export function showProgress(describe: () => string): ProgressLine {
  const startMs = performance.now();
  let isShown = false;
  const erase = (): void => {
    if (isShown) process.stderr.write(ERASE_LINE);
    isShown = false;
  };
  const draw = (): void => {
    if (performance.now() - startMs < FIRST_PROGRESS_MS) return;
    process.stderr.write(ERASE_LINE + describe().slice(0, (process.stderr.columns || 80) - 1));
    isShown = true;
  };
  const timer = process.stderr.isTTY ? setInterval(draw, PROGRESS_EVERY_MS) : undefined;
  return {
    erase,
    stop() {
      clearInterval(timer);
      erase();
    },
  };
}

export const INTERRUPTED_STATUS = 130;

/** The first Ctrl-C or SIGTERM aborts the signal. A second one ends the process at once. */
export function interruptSignal(): AbortSignal {
  const controller = new AbortController();
  for (const name of ["SIGINT", "SIGTERM"]) {
    process.on(name, () =>
      controller.signal.aborted ? process.exit(INTERRUPTED_STATUS) : controller.abort(),
    );
  }
  return controller.signal;
}

export function printJson(document: unknown): void {
  process.stdout.write(`${JSON.stringify(document, null, 2)}\n`);
}
