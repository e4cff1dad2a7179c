import { AsyncLocalStorage } from 'node:async_hooks';
import { createRequire } from 'node:module';
import AsyncLock from 'async-lock';
import { locked, Mutex, withContext } from 'context-decorators';

// Its CommonJS build, which NestJS loads, is three times faster than its ES module build.
const { Mutex: AsyncMutex } = createRequire(import.meta.url)('async-mutex');

const { exclusively, service, workload } = await import(`../kit.mjs${new URL(import.meta.url).search}`);

const key = `account${new URL(import.meta.url).search}`;
const locking = (instance) => workload(instance, { isAsync: true });

class Guarded {}
Guarded.prototype.work = exclusively;

export function mutex() {
  const guard = new Mutex();
  return locking(
    service(
      Guarded,
      withContext(() => guard.hold()),
    ),
  );
}

export function asyncMutex() {
  const guard = new AsyncMutex();
  return locking({ work: (n) => guard.runExclusive(() => exclusively(n)) });
}

export const keyed = () => locking(service(Guarded, locked({ key: () => key, reentrant: false })));
export const reentrant = () => locking(service(Guarded, locked({ key: () => key })));

export function asyncLock() {
  const guard = new AsyncLock({ maxPending: Infinity });
  return locking({ work: (n) => guard.acquire(key, () => exclusively(n)) });
}

/** One for all the copies of this file, as an application would have: each further storage slows every promise. */
const held = (globalThis[Symbol.for('bench.held-keys')] ??= new AsyncLocalStorage());

/** Re-entrant the usual way: a call whose async context has the key goes through. */
export function asyncLockReentrant() {
  const guard = new AsyncLock({ maxPending: Infinity });
  const work = (n) => {
    const keys = held.getStore();
    if (keys?.has(key)) return exclusively(n);
    return guard.acquire(key, () => held.run(new Set(keys).add(key), () => exclusively(n)));
  };
  return locking({ work });
}
