/** What the Redis and PostgreSQL lock providers have in common. */
import { hostname } from 'node:os';
import { NativePromise } from '../../core/thenable.js';
import { stopTimer } from '../../scope/wait.js';

/** Names this process as `HOST:PID`. It has no space, and nothing that could end a string or a comment in SQL. */
export function processName(maxHostLength = Infinity): string {
  const host = hostname().replace(/[^\w.-]/g, '_');
  return `${host.slice(0, maxHostLength)}:${process.pid}`;
}

/** Returns a {@link processName} as `HOST, process PID`. */
export function describeProcess(name: string | undefined): string | undefined {
  return name?.replace(':', ', process ');
}

export class SilenceError extends Error {}

/**
 * Limits the wait for a server. It uses two timers in a row: after a blocked event loop, a single one would fire
 * before the request has been written, or the answer read.
 */
export function answerWithin<T>(ms: number, server: string, answer: Promise<T>): Promise<T> {
  return new NativePromise((resolve, reject) => {
    const fail = (): void => reject(new SilenceError(`${server} didn't answer within ${ms} ms.`));
    let timer = setTimeout(() => (timer = setTimeout(fail, ms / 2)), ms / 2);
    answer.then(
      (value) => (stopTimer(timer), resolve(value)),
      (error: unknown) => (stopTimer(timer), reject(error)),
    );
  });
}
