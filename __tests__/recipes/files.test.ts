import { existsSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import fs, { type FileHandle } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inScratchHome } from '../../examples/recipes/dependent-managers.js';
import { concatenate, openAll } from '../../examples/recipes/many-files.js';
import { fail } from '../support/recorder.js';

const folder = mkdtempSync(join(tmpdir(), 'recipes-'));
const paths = (...names: string[]) => names.map((name) => join(folder, name));
for (const name of ['a', 'b', 'c']) writeFileSync(join(folder, name), name);
afterAll(() => rmSync(folder, { recursive: true }));

let opening: jest.SpyInstance;
beforeEach(() => (opening = jest.spyOn(fs, 'open')));
afterEach(() => jest.restoreAllMocks());

/** How each attempt to open a file stands now. */
async function states() {
  const attempts = await Promise.allSettled(
    opening.mock.results.map(({ value }) => value as Promise<FileHandle>),
  );
  return attempts.map((each) =>
    each.status === 'rejected' ? 'failed' : each.value.fd < 0 ? 'closed' : 'open',
  );
}

test('any number of files are read together and closed', async () => {
  await expect(concatenate(paths('a', 'b', 'c'))).resolves.toBe('abc');
  expect(await states()).toEqual(['closed', 'closed', 'closed']);
});

test.each([concatenate, openAll])(
  'when the third file fails to open, %p closes the first two',
  async (use) => {
    await expect(use(paths('a', 'b', 'missing', 'c'))).rejects.toMatchObject({ code: 'ENOENT' });
    expect(await states()).toEqual(['closed', 'closed', 'failed']);
  },
);

test('after popAll the files stay open until their new owner closes', async () => {
  const { files, owner } = await openAll(paths('a', 'b'));
  await expect(files[1].readFile('utf8')).resolves.toBe('b');
  expect(await states()).toEqual(['open', 'open']);
  await owner.close();
  expect(await states()).toEqual(['closed', 'closed']);
});

test("later managers use an earlier one's folder, and all are undone after a failure", async () => {
  const before = [process.cwd(), process.env.HOME];
  let home = '';
  const work = inScratchHome(async () => {
    await fs.writeFile('.config', '');
    home = realpathSync(process.env.HOME ?? '');
    fail(`written at home: ${existsSync(join(home, '.config'))}`);
  });
  await expect(work).rejects.toThrow('written at home: true');
  expect([process.cwd(), process.env.HOME, existsSync(home)]).toEqual([...before, false]);
});
