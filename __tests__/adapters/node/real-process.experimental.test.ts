/** Jest replaces `console` and `process.env`, so these run in a process of their own. */
import { join } from 'node:path';
import { runScript } from '../../support/scripts.js';

const run = (name: string) => runScript(join(__dirname, 'fixtures', `${name}.ts`));

test('100 concurrent redirects each catch their own output, and the rest reaches the terminal', async () => {
  const lines = (await run('concurrent-redirects')).stdout.trim().split('\n');
  expect(lines.slice(0, -1)).toEqual(['outside 0', 'outside 1', 'outside 2']);
  expect(JSON.parse(lines[3])).toEqual({
    caught: Array.from({ length: 100 }, (_, id) => `log ${id}\nwrite ${id}`),
    isRestored: true,
  });
});

test('a target that logs, at once or later, does not recurse', async () => {
  expect(await run('logging-targets')).toEqual({
    stdout: 'at once: a\nlater: d\nlater: e\n',
    stderr: 'b\nc\n',
  });
});

test('a child process inherits patched variables, and the real environment is restored', async () => {
  expect(JSON.parse((await run('real-env')).stdout)).toEqual(['héllo = "x"', 'undefined', true]);
});

test('tempDir removes read-only folders for a user who is not root, and follows no link', async () => {
  const { stdout } = await run('read-only-folder');
  expect(JSON.parse(stdout)).toEqual({ isLeft: false, linkedMode: '500' });
});
