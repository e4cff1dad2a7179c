import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { Project, repository, tarball, tool } from './project.js';

const project = new Project();

test('it holds the build of the present source, the docs, the files to copy, and nothing else', async () => {
  const packed = (await project.run('tar', '-tzf', tarball))
    .trim()
    .replaceAll(/^package\//gm, '')
    .split('\n');
  const built = readdirSync(join(repository, 'src'), { recursive: true, encoding: 'utf8' })
    .filter((path) => path.endsWith('.ts'))
    .map((path) => path.slice(0, -'.ts'.length))
    .flatMap((name) => [`dist/${name}.js`, `dist/${name}.d.ts`, `dist/esm/${name}.js`]);

  expect(
    packed
      .filter((path) => !/^(docs\/|examples\/(drivers|other-libraries|recipes)\/|CHANGELOG\.md$)/.test(path))
      .sort(),
  ).toEqual(['LICENSE', 'README.md', 'package.json', 'dist/esm/package.json', ...built].sort());
});

test('publint finds no error and no warning', async () => {
  expect(await project.run(tool('publint'), 'run', tarball, '--strict', '--level=warning')).toContain(
    'All good',
  );
});

test('attw finds no problem under any module resolution', async () => {
  expect(await project.run(tool('attw'), tarball)).toContain('No problems found');
});
