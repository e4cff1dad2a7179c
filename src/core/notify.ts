import { adopt, isThenable } from './thenable.js';

/** Calls a user's observer, whose failure is logged and must not change any outcome. */
export function notify<A, B>(title: string, observer: (a: A, b: B) => unknown, a: A, b: B): void {
  try {
    logRejection(title, observer(a, b));
  } catch (error) {
    logFailure(title, error);
  }
}

export function logRejection(title: string, result: unknown): void {
  if (isThenable(result)) adopt(result).catch((error: unknown) => logFailure(title, error));
}

function logFailure(title: string, error: unknown): void {
  console.error('%s failed:', title, error);
}
