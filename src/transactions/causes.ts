import { isObject } from '../core/thenable.js';

/** Libraries wrap the server's error a level or two deep. The bound also ends a cycle. */
const MAX_CAUSES = 16;

/** `error` and each of its causes. Some libraries keep the server's error under a name of their own. */
export function causesOf(error: unknown): Record<PropertyKey, unknown>[] {
  const causes: Record<PropertyKey, unknown>[] = [];
  while (isObject(error) && causes.length < MAX_CAUSES) {
    causes.push(error);
    error = error.driverError ?? error.original ?? error.cause;
  }
  return causes;
}

export function hasCode(error: unknown, ...codes: readonly unknown[]): boolean {
  return causesOf(error).some(({ code }) => codes.includes(code));
}
