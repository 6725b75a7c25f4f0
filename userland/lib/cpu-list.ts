// Lists of CPUs as Linux prints them, for the commands and for the host.

/** Such as 0-2,5. The kernel writes two neighbours as 0-1, and util-linux as 0,1. */
export function formatCpuList(cpus: readonly number[], pairSeparator = "-"): string {
  const ends = cpus.filter((cpu) => !cpus.includes(cpu + 1));
  return cpus
    .filter((cpu) => !cpus.includes(cpu - 1))
    .map((start, index) => {
      const end = ends[index];
      return start === end ? start : `${start}${end === start + 1 ? pairSeparator : "-"}${end}`;
    })
    .join(",");
}
