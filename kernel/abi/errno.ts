/** Linux's error numbers on x86-64. */
export const Errno = {
  EPERM: 1,
  ENOENT: 2,
  ESRCH: 3,
  EINTR: 4,
  E2BIG: 7,
  ENOEXEC: 8,
  ECHILD: 10,
  EAGAIN: 11,
  ENOMEM: 12,
  EFAULT: 14,
  EBUSY: 16,
  EEXIST: 17,
  EINVAL: 22,
  ENOSPC: 28,
  EDEADLK: 35,
  ENOSYS: 38,
  ENODATA: 61,
  EMSGSIZE: 90,
  ETIMEDOUT: 110,
  EOWNERDEAD: 130,
  ENOTRECOVERABLE: 131,
} as const;

const MESSAGES: Record<keyof typeof Errno, string> = {
  EPERM: "Operation not permitted",
  ENOENT: "No such file or directory",
  ESRCH: "No such process",
  EINTR: "Interrupted system call",
  E2BIG: "Argument list too long",
  ENOEXEC: "Exec format error",
  ECHILD: "No child processes",
  EAGAIN: "Resource temporarily unavailable",
  ENOMEM: "Cannot allocate memory",
  EFAULT: "Bad address",
  EBUSY: "Device or resource busy",
  EEXIST: "File exists",
  EINVAL: "Invalid argument",
  ENOSPC: "No space left on device",
  EDEADLK: "Resource deadlock avoided",
  ENOSYS: "Function not implemented",
  ENODATA: "No data available",
  EMSGSIZE: "Message too long",
  ETIMEDOUT: "Connection timed out",
  EOWNERDEAD: "Owner died",
  ENOTRECOVERABLE: "State not recoverable",
};

/** The message that glibc has for an error number. */
export function strerror(errno: number): string {
  const name = (Object.keys(Errno) as (keyof typeof Errno)[]).find((key) => Errno[key] === errno);
  return name ? MESSAGES[name] : `Unknown error ${errno}`;
}
