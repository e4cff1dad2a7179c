/**
 * What one benchmarked method is made of. For 50 methods, this and the contender's file are loaded 50 times
 * under different URLs: each copy is separate code with its own classes, as in an application, while the
 * decorators and libraries are shared.
 */
import assert from 'node:assert/strict';

export const tally = { entered: 0, exited: 0 };

export class Probe {
  enter() {
    tally.entered++;
  }

  exit() {
    tally.exited++;
  }

  [Symbol.dispose]() {
    tally.exited++;
  }
}

/** Applies `decorators` to `work` as `experimentalDecorators` does, and gives an instance. */
export function service(Service, ...decorators) {
  const descriptor = Object.getOwnPropertyDescriptor(Service.prototype, 'work');
  for (const decorator of decorators.reverse()) decorator(Service.prototype, 'work', descriptor);
  Object.defineProperty(Service.prototype, 'work', descriptor);
  return new Service();
}

/** Every `work(n)` gives `n + 1`, after `contexts` enters and exits. */
export function workload(instance, { isAsync = false, contexts = 1 } = {}) {
  let calls = 0;
  const check = (count, sum) => {
    calls += count;
    if (sum !== (count * (count + 1)) / 2) throw new Error('A call gave the wrong result.');
  };
  return {
    isAsync,
    inTurn: isAsync
      ? async (count) => {
          let sum = 0;
          for (let n = 0; n < count; n++) sum += await instance.work(n);
          check(count, sum);
        }
      : (count) => {
          let sum = 0;
          for (let n = 0; n < count; n++) sum += instance.work(n);
          check(count, sum);
        },
    async atOnce(count) {
      const pending = [];
      for (let n = 0; n < count; n++) pending.push(instance.work(n));
      let sum = 0;
      for (const result of await Promise.all(pending)) sum += result;
      check(count, sum);
    },
    verify() {
      assert.ok(calls > 0);
      assert.deepEqual(tally, { entered: calls * contexts, exited: calls * contexts });
      return calls;
    },
  };
}

/** A body that notices if another runs at the same time. */
export async function exclusively(n) {
  if (tally.entered++ !== tally.exited) throw new Error('Two callers held the lock.');
  await undefined;
  tally.exited++;
  return n + 1;
}

/** Without it a client would use its default address, and a contender drops tables and resets statistics. */
export function serverUrl() {
  assert.ok(process.env.BENCH_URL, 'BENCH_URL is not set. Use npm run bench, which starts the servers.');
  return process.env.BENCH_URL;
}
