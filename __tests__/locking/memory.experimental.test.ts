import { join } from 'node:path';
import { runScript } from '../support/scripts.js';

test('a job that sets its next timer inside its lock keeps no earlier run in memory', async () => {
  const { stdout } = await runScript(join(__dirname, 'fixtures', 'repeating-job.ts'));
  const kept = JSON.parse(stdout) as Record<string, number>;
  expect(Object.keys(kept).filter((order) => kept[order] <= 2)).toEqual(['locked', 'above', 'inside']);
});

test('jobs that overlap, each started inside the lock of the one before, keep only the last few in memory', async () => {
  const { stdout } = await runScript(join(__dirname, 'fixtures', 'overlapping-jobs.ts'));
  const kept = JSON.parse(stdout) as Record<string, number>;
  expect(Object.entries(kept).filter(([, count]) => count > 8)).toEqual([]);
});
