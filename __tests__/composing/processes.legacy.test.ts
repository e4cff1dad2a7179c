import { join } from 'node:path';
import { runScript } from '../support/scripts.js';
import { sized } from '../support/size.js';

async function outputOf(name: string, ...args: string[]) {
  const { stdout } = await runScript(join(__dirname, 'fixtures', `${name}.ts`), { args, heapMb: 1024 });
  return JSON.parse(stdout) as unknown;
}

test.each([
  ['a program that uses no scope starts no storage', 'no scope', 0],
  ["the very first body's signal is aborted by its runner's failure", 'signal', 'Error: timed out'],
  ["the very first transaction doesn't commit after its runner's failure", 'transaction', 'Error: timed out'],
  ['a body that was queued before the first scope opened stays outside it', 'started while queued', 'none'],
])('%s', async (_title, name, expected) => {
  expect(await outputOf('first-scope', name)).toBe(expected);
});

const CROWD = sized(25_000, 100_000);

// At the full size, quadratic time would outlast the script's limit.
test(`${CROWD} calls under one signal, and as many tasks in one group, leave nothing behind`, async () => {
  const { grownMb, listeners } = (await outputOf('crowds', String(CROWD))) as {
    grownMb: object;
    listeners: number;
  };
  expect(Object.keys(grownMb)).toHaveLength(3);
  expect(Object.entries(grownMb).filter(([, mb]) => mb > CROWD / 20_000)).toEqual([]);
  expect(listeners).toBe(0);
});
