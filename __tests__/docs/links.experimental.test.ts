import { existsSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { root } from '../support/scripts.js';
import { pages, read } from './pages.js';

const proseOf = (page: string) => read(page).replace(/^ *```.*?^ *```/gms, '');

const links = [...pages, 'CHANGELOG.md'].flatMap((page) =>
  [...proseOf(page).matchAll(/\]\((?![a-z]+:)(([^)#\s]*)(?:#([^)\s]*))?)[^)]*\)/g)].map((match) => ({
    place: `${page}: ${match[1]}`,
    file: match[2] ? join(dirname(page), match[2]) : page,
    anchor: match.at(3),
  })),
);

/** The anchors that GitHub gives to the headings. A heading that repeats gets a number. */
function anchorsOf(page: string) {
  const slugs = [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .replace(/\]\([^)]*\)/g, '')
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-'),
  );
  return slugs.map((slug, index) => {
    const repeats = slugs.slice(0, index).filter((earlier) => earlier === slug).length;
    return repeats > 0 ? `${slug}-${repeats}` : slug;
  });
}

test('every relative link leads to a file', () => {
  expect(links).not.toEqual([]);
  expect(links.filter(({ file }) => !existsSync(join(root, file))).map(({ place }) => place)).toEqual([]);
});

test('every link to a part of a page leads to a heading', () => {
  const anchored = links.filter(({ file, anchor }) => anchor && file.endsWith('.md'));
  expect(anchored).not.toEqual([]);
  const broken = anchored.filter(({ file, anchor = '' }) => !anchorsOf(file).includes(anchor));
  expect(broken.map(({ place }) => place)).toEqual([]);
});

test('the tarball has each file that a page links to, and each that a packed example imports', () => {
  const { files } = JSON.parse(read('package.json')) as { files: string[] };
  const isPacked = (file: string) =>
    [...files, 'README.md'].some((entry) => `${file}/`.startsWith(`${entry}/`));
  const imports = readdirSync(join(root, 'examples'), { recursive: true, encoding: 'utf8' })
    .map((name) => join('examples', name))
    .filter((example) => example.endsWith('.ts') && isPacked(example))
    .flatMap((example) =>
      [...read(example).matchAll(/from '(\.[^']+)'/g)].map(([, path]) => ({
        place: `${example}: ${path}`,
        file: join(dirname(example), path),
      })),
    );
  expect(imports).not.toEqual([]);
  expect([...links, ...imports].filter(({ file }) => !isPacked(file)).map(({ place }) => place)).toEqual([]);
});
