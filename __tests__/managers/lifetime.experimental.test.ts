import { join } from 'node:path';
import { runScript } from '../support/scripts.js';

const fixture = (name: string) => join(__dirname, 'fixtures', `${name}.ts`);

test('a process ends although its deadlines of a day never fired', async () => {
  expect((await runScript(fixture('unfired-deadline'))).stdout).toBe('done\n');
});

test('ended deadlines and redirects are not kept by the enclosing block, or by a job that schedules itself', async () => {
  const { stdout } = await runScript(fixture('many-blocks'));
  const grownMb = JSON.parse(stdout) as Record<string, number>;
  expect(Object.keys(grownMb)).toHaveLength(6);
  expect(Object.entries(grownMb).filter(([, mb]) => mb > 1)).toEqual([]);
});
