import { adopt, isThenable } from './thenable.js';

/** Calls a user's observer, whose failure is logged and must not change any outcome. */
export function notify(title: string, observer: () => unknown): void {
  const log = (error: unknown): void => console.error('%s failed:', title, error);
  try {
    const result = observer();
    if (isThenable(result)) adopt(result).catch(log);
  } catch (error) {
    log(error);
  }
}
