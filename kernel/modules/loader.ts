/** Called at the start of every step: brings this thread's modules in line with RAM's. */
export function syncModules(): void {}

/** Called at boot. Throws a `BootError`. */
export function loadBootModules(_paths: readonly string[]): void {}
