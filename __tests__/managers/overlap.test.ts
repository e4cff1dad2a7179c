/** The managers that change shared state, under async uses that begin and end in any order. */
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { patched, within, type ContextManager } from 'context-decorators';
import { patchedEnv, workingDirectory } from 'context-decorators/node';
import fc from 'fast-check';
import { gate } from '../support/gate.js';

const NAMES = ['a', 'b', 'c', 'd', 'e'];
const folder = mkdtempSync(join(tmpdir(), 'overlap-'));
for (const name of NAMES) mkdirSync(join(folder, name));
afterAll(() => rmSync(folder, { recursive: true }));

const present = { key: 'original' };
const absent: { key?: string } = {};

test.each<[string, (name: string) => ContextManager, () => unknown]>([
  ['patched', (key) => patched(present, { key }), () => present.key],
  [
    'patched on an absent key',
    (key) => patched(absent, { key }),
    () => ('key' in absent ? absent.key : null),
  ],
  ['patchedEnv', (name) => patchedEnv({ OVERLAP_TEST: name }), () => process.env.OVERLAP_TEST],
  ['workingDirectory', (name) => workingDirectory(join(folder, name)), () => basename(process.cwd())],
])('under %s the latest open block is in force, and at the end the original', async (_title, make, read) => {
  const original = read();
  // The first mention of a name begins its block, and the second ends it.
  const schedules = fc.shuffledSubarray([...NAMES, ...NAMES], { minLength: 2 * NAMES.length });

  const property = fc.asyncProperty(schedules, fc.subarray(NAMES), async (schedule, failing) => {
    const open = new Map<string, () => Promise<unknown>>();
    for (const name of schedule) {
      const finish = open.get(name);
      if (finish) {
        open.delete(name);
        await finish();
      } else {
        const body = gate();
        const block = within(make(name), () => body);
        open.set(name, () => {
          if (failing.includes(name)) body.fail(new Error(name));
          else body.open();
          return Promise.allSettled([block]);
        });
      }
      expect(read()).toBe([...open.keys()].at(-1) ?? original);
    }
  });
  await fc.assert(property, { seed: 3, numRuns: 200 });
});
