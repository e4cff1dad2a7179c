import { realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { withContext, within } from 'context-decorators';
import { tempDir, workingDirectory } from 'context-decorators/node';
import { flush, gate } from '../../support/gate.js';
import { fail } from '../../support/recorder.js';

const start = process.cwd();
const here = realpathSync(__dirname);
afterEach(() => expect(process.cwd()).toBe(start));

test('it holds for a sync and an async method, given a path or a URL', async () => {
  @withContext(({ args: [path] }) => workingDirectory(path as string | URL))
  class Builder {
    now(_path: string) {
      return process.cwd();
    }
    async later(_path: URL) {
      await flush();
      return process.cwd();
    }
  }
  expect(new Builder().now(here)).toBe(here);
  await expect(new Builder().later(pathToFileURL(here))).resolves.toBe(here);
});

test('a relative path is resolved at the entry', () => {
  expect(within([workingDirectory(here), workingDirectory('..')], () => process.cwd())).toBe(dirname(here));
});

test('it returns after a body that moves on and fails', () => {
  const body = () => {
    process.chdir('..');
    fail('body');
  };
  expect(() => within(workingDirectory(here), body)).toThrow('body');
});

test('a missing folder fails the entry, and leaves the enclosing block intact', () => {
  within(workingDirectory(here), () => {
    expect(() => within(workingDirectory(join(here, 'missing')), () => fail('body'))).toThrow('ENOENT');
    expect(process.cwd()).toBe(here);
  });
});

test('a block returns to the start when the folder that it began in is gone', async () => {
  const [first, second] = [gate(), gate()];
  const inTemp = (body: Promise<void>) =>
    within(tempDir(), (dir) => within(workingDirectory(dir), () => body));
  const blocks = [inTemp(first), inTemp(second)];
  first.open();
  await blocks[0];
  second.open();
  await expect(blocks[1]).resolves.toBeUndefined();
});

test.each([undefined, null, 7, {}])('%p is refused', (path) => {
  expect(() => workingDirectory(path as never)).toThrow('workingDirectory: expected the path to be a string');
});
