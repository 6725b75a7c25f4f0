// A thread that is kept collects finished machines' RAM late. Linux counts all of it, touched or
// not, and refuses to fork once the sum passes the host's memory. It does not count WebAssembly's.
const PAGE_BYTES = 2 ** 16;
const LARGE_BYTES = 2 ** 26;

globalThis.SharedArrayBuffer = new Proxy(SharedArrayBuffer, {
  construct(Real, args) {
    const pages = args[0] / PAGE_BYTES;
    if (args[0] < LARGE_BYTES || !Number.isInteger(pages)) return new Real(...args);
    return new WebAssembly.Memory({ initial: pages, maximum: pages, shared: true }).buffer;
  },
});
