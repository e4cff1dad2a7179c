import assert from 'node:assert/strict';
import { observe } from 'context-decorators/diagnostics';

const locks = await import(`./locks.mjs${new URL(import.meta.url).search}`);

/** One listener for all the copies of this file, as an application would have. */
const heard = (globalThis[Symbol.for('bench.events')] ??= listen());

function listen() {
  const counts = { 'lock.acquired': 0, 'lock.released': 0 };
  observe(({ type }) => void counts[type]++);
  return counts;
}

function observed(workload) {
  const verify = () => {
    assert.ok(heard['lock.acquired'] >= workload.verify());
    assert.equal(heard['lock.released'], heard['lock.acquired']);
  };
  return { ...workload, verify };
}

export const reentrant = () => observed(locks.reentrant());
