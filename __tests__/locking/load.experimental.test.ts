/** In child processes with a capped heap. At these sizes recursion would overflow. */
import { join } from 'node:path';
import { runScript } from '../support/scripts.js';
import { sized } from '../support/size.js';

async function outputOf(fixture: string, heapMb: number, ...args: (string | number)[]) {
  const { stdout } = await runScript(join(__dirname, 'fixtures', fixture), {
    args: args.map(String),
    heapMb,
  });
  return JSON.parse(stdout) as Record<string, unknown>;
}

const CROWD = sized(15_000, 100_000);

test.each(['Mutex', 'lock', 'provider'])(`${CROWD} waiters drain in order: %s`, async (kind) => {
  expect(await outputOf('crowds.ts', 640, 'drain', kind, CROWD)).toEqual({ inOrder: CROWD });
});

test.each([
  ['timeout', 'Mutex', 'LockTimeoutError'],
  ['timeout', 'lock', 'LockTimeoutError'],
  ['abort', 'lock', 'LockLostError'],
])(`${CROWD} waiters leave by %s: %s`, async (scenario, kind, error) => {
  expect(await outputOf('crowds.ts', 768, scenario, kind, CROWD)).toEqual({
    errors: { [error]: CROWD },
    afterwards: 'free',
  });
});

test.each([
  [sized(50_000, 1_000_000), 'lock'],
  [sized(20_000, 100_000), 'provider'],
])('%d distinct keys leave the heap where it began: %s', async (count, kind) => {
  const { grownMb } = await outputOf('crowds.ts', 48, 'keys', kind, count);
  expect(grownMb).toBeLessThan(1);
});

// In quadratic time, each would pass its time limit at the full size.
test.each([
  ['fan', 'lock'],
  ['chain', 'head'],
  ['chain', 'tail'],
  ['list', 'provider'],
  ['shares', 'limit'],
  ['shares', 'read'],
])('a %s takes linear time: %s', async (scenario, kind) => {
  const count = sized(1000, 50_000);
  expect(await outputOf('crowds.ts', 1024, scenario, kind, count)).toEqual({ done: count });
});

// Moving an array's elements is so fast that it takes the full size for a quadratic queue to miss the time limit.
const WAITERS = sized(100_000, 2_000_000);

test(`${WAITERS} waiters leave the queue from the middle or are served, in linear time`, async () => {
  expect(await outputOf('long-queue.ts', 1024, WAITERS)).toEqual({ servedInOrder: WAITERS / 2, waiting: 0 });
});

test('only a re-entrant lock starts async-local storage', async () => {
  expect(await outputOf('storage-use.ts', 64)).toEqual({
    Mutex: false,
    Semaphore: false,
    '@timed': false,
    '@locked with reentrant: false': false,
    'a provider with reentrant: false': false,
    'a re-entrant lock': true,
  });
});
