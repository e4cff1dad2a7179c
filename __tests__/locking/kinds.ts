/** Every kind of hold behind one signature, so that a test can run on each. */
import {
  limited,
  lock,
  Mutex,
  ReadWriteLock,
  Semaphore,
  within,
  type AsyncContextManager,
  type LockProvider,
} from 'context-decorators';

export interface Waiting {
  timeoutMs?: number | undefined;
  ifBusy?: 'throw';
}
export type Hold = (body: () => unknown, waiting?: Waiting) => Promise<unknown>;

export const holdOf =
  (manager: (waiting?: Waiting) => AsyncContextManager<void>): Hold =>
  (body, waiting) =>
    within(manager(waiting), async () => await body());

export function limitOf(permits: number, key: string, provider?: LockProvider): Hold {
  return (body, waiting) => {
    class Limited {
      @limited({ permits, key, provider, ...waiting }) async run() {
        return await body();
      }
    }
    return new Limited().run();
  };
}

const holdIn = (object: Mutex | Semaphore) => holdOf((waiting) => object.hold(waiting));

/** The holds that exclude, and last until the end of a transaction only if their body uses it. */
export const keptIfUsed: Record<string, (key: string) => Hold> = {
  Mutex: () => holdIn(new Mutex()),
  'Semaphore(1)': () => holdIn(new Semaphore(1)),
  'ReadWriteLock.write'() {
    const readWrite = new ReadWriteLock();
    return holdOf((waiting) => readWrite.write(waiting));
  },
  'a limit of one': (key) => limitOf(1, key),
};

/** Returns the read side and the write side. */
export const readWrites: Record<string, (key: string) => [read: Hold, write: Hold]> = {
  ReadWriteLock() {
    const readWrite = new ReadWriteLock();
    return [holdOf((waiting) => readWrite.read(waiting)), holdOf((waiting) => readWrite.write(waiting))];
  },
  lock: (key) => [
    holdOf((waiting) => lock(key, { mode: 'read', ...waiting })),
    holdOf((waiting) => lock(key, waiting)),
  ],
};
