import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { ContextError, ContextVar, withContext, within } from 'context-decorators';
import { tempDir, tempFile } from 'context-decorators/node';
import { flush } from '../../support/gate.js';
import { fail } from '../../support/recorder.js';

const prefix = `temp-test-${process.pid}-`;
const leftOver = () => fs.readdirSync(tmpdir()).filter((name) => name.startsWith(prefix));
const modeOf = (path: string) => (fs.statSync(path).mode & 0o777).toString(8);

test('only the owner can open the folder, the file, and the folder of the file', () => {
  const modes = within([tempDir(), tempFile()], (folder, file) => [folder, file, dirname(file)].map(modeOf));
  expect(modes).toEqual(['700', '600', '700']);
});

test('they start empty, and are named with the prefix and suffix', () => {
  within([tempDir({ prefix }), tempFile({ prefix, suffix: '.csv' })], (folder, file) => {
    expect([fs.readdirSync(folder), fs.readFileSync(file, 'utf8')]).toEqual([[], '']);
    expect(basename(folder).slice(0, prefix.length)).toBe(prefix);
    expect(basename(file)).toBe(`${prefix}file.csv`);
  });
});

describe.each([
  ['tempDir', tempDir],
  ['tempFile', tempFile],
])('%s', (title, make) => {
  test('is gone after a sync and an async method', async () => {
    const path = new ContextVar<string>('path');
    @withContext(() => path.bind(make({ prefix })))
    class Exporter {
      now() {
        return fs.existsSync(path.get());
      }
      async later() {
        await flush();
        return fs.existsSync(path.get());
      }
    }
    expect([new Exporter().now(), await new Exporter().later()]).toEqual([true, true]);
    expect(leftOver()).toEqual([]);
  });

  test('is gone after a failure', async () => {
    const body = () => fail(`found ${leftOver().length}`);
    expect(() => within(make({ prefix }), body)).toThrow('found 1');
    await expect(within(make({ prefix }), async () => body())).rejects.toThrow('found 1');
    expect(leftOver()).toEqual([]);
  });

  test('may be removed by the body', () => {
    within(make({ prefix }), (path) => fs.rmSync(path, { recursive: true }));
    expect(leftOver()).toEqual([]);
  });

  test('refuses a second block while its first is open', () => {
    const shared = make({ prefix });
    expect(() => within([shared, shared], () => {})).toThrow(ContextError);
    expect(leftOver()).toEqual([]);
  });

  test.each(['../up', '/root', 'a/b', '..\\up', 'nul\0', 7, null])('refuses the prefix %j', (bad) => {
    expect(() => make({ prefix: bad as string })).toThrow(
      `${title}: expected prefix to be part of a file name`,
    );
  });

  test.each(['..', '.', ''])('stays in the temp folder with the prefix %j', (dots) => {
    const folder = within(make({ prefix: dots }), (path) => (make === tempFile ? dirname(path) : path));
    expect(dirname(resolve(folder))).toBe(resolve(tmpdir()));
  });

  test('refuses options that it does not know', () => {
    expect(() => make({ dir: '.' } as never)).toThrow('no option "dir"');
    expect(() => make('name' as never)).toThrow('expected an options object');
  });
});

test('a folder goes with all it holds, but not with what its links lead to', () => {
  within(tempDir(), (kept) => {
    fs.writeFileSync(join(kept, 'precious'), '');
    within(tempDir({ prefix }), (folder) => {
      fs.mkdirSync(join(folder, 'a', 'b'), { recursive: true });
      fs.symlinkSync(kept, join(folder, 'a', 'b', 'link'));
    });
    expect([leftOver(), fs.readdirSync(kept)]).toEqual([[], ['precious']]);
  });
});

test('a file that the body has renamed into place stays there', () => {
  within(tempDir(), (folder) => {
    within(tempFile(), (path) => fs.renameSync(path, join(folder, 'final')));
    expect(fs.readdirSync(folder)).toEqual(['final']);
  });
});

test('a suffix with a slash is refused, and one too long for a name leaves nothing behind', () => {
  expect(() => tempFile({ suffix: '/../x' })).toThrow('expected suffix to be part of a file name');
  expect(() => within(tempFile({ prefix, suffix: 'x'.repeat(300) }), () => {})).toThrow('ENAMETOOLONG');
  expect(leftOver()).toEqual([]);
});
