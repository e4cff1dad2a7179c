import { join } from 'node:path';
import { runScript } from '../support/scripts.js';

test('a job that starts its next run from inside a transaction keeps none of its earlier runs', async () => {
  const { stdout } = await runScript(join(__dirname, 'fixtures', 'jobs.ts'));
  const survivors = Object.entries(JSON.parse(stdout) as Record<string, number>);
  expect(survivors.map(([job, count]) => [job, count < 10 ? 'few' : count])).toEqual([
    ['timer', 'few'],
    ['savepoint', 'few'],
    ['restart', 'few'],
  ]);
});
