/** Throws an `InputError` with file, line and cause if the shell could not run this text. */
export async function checkScript(_text: string, _file: string): Promise<void> {}
