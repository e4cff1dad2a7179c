import AsyncLock from 'async-lock';
import { Mutex as AsyncMutex } from 'async-mutex';
import { locked, Mutex, withContext } from 'context-decorators';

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
