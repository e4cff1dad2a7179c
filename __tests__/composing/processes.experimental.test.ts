import { join } from 'node:path';
import { runScript } from '../support/scripts.js';

async function outputOf(name: string, ...args: string[]) {
  const { stdout } = await runScript(join(__dirname, 'fixtures', `${name}.ts`), { args, heapMb: 1024 });
  return JSON.parse(stdout) as unknown;
}

test.each([
  ['a program that uses no scope starts no storage', 'no scope', 0],
  ["the very first body's signal is aborted by its runner's failure", 'signal', 'Error: timed out'],
  ["the very first transaction doesn't commit after its runner's failure", 'transaction', 'Error: timed out'],
  ['the very first body that is left behind keeps the Mutex of its list', 'list', 0],
  ['the very first body that is left behind keeps the Mutex of its decorators', 'stack', 0],
  ["it does so through another library's decorator", 'another decorator between', 0],
  ['it does so through an async manager', 'async manager between', 0],
  ['a body that was queued before the first scope opened stays outside it', 'started while queued', 'none'],
])('%s', async (_title, name, expected) => {
  expect(await outputOf('first-scope', name)).toBe(expected);
});

// In quadratic time they would outlast the script's limit.
test('100,000 calls under one signal, and 100,000 tasks in one group, leave nothing behind', async () => {
  const { grownMb, listeners } = (await outputOf('crowds')) as { grownMb: object; listeners: number };
  expect(Object.keys(grownMb)).toHaveLength(3);
  expect(Object.entries(grownMb).filter(([, mb]) => mb > 5)).toEqual([]);
  expect(listeners).toBe(0);
});
