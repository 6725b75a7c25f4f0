// What to do in place of the commands that a course's instructions use, and this machine lacks.

const ADVICE: readonly (readonly [names: RegExp, advice: string])[] = [
  [
    /^(make|gcc|cc)$/,
    "nothing needs building: periodic is built in, and .ts files run as they are",
  ],
  [/^(apt|apt-get)$/, "nothing needs installing: trace-cmd and kernelshark are built in"],
  [/^man$/, "try help, or a command's --help"],
  [/^(vi|vim|nano|emacs)$/, "edit in another window: your files are read again for each line"],
  [/^modprobe$/, "try insmod FILE.ts"],
  [/^lscpu$/, "try nproc --all, or top"],
];

export function describeMissingCommand(name: string): string {
  const advice = ADVICE.find(([names]) => names.test(name))?.[1];
  return `${name}: command not found${advice ? `; ${advice}` : ""}`;
}
