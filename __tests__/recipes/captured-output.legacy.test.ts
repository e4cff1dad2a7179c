import { join } from 'node:path';
import { runScript } from '../support/scripts.js';

test('in a real process, output is captured or silenced and none of it gets out', async () => {
  const output = await runScript(join(__dirname, 'fixtures', 'captured-output.ts'));
  expect(output).toEqual({ stdout: '"starting\\ncareful\\n"\n', stderr: '' });
});
