import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { delimiter, join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';
import { chromium } from 'playwright-core';
import { DIALECTS, Project, tarball } from './project.js';

const project = new Project();
beforeAll(() => project.install(tarball));

function findChromium() {
  const onPath = (process.env.PATH ?? '').split(delimiter).map((folder) => join(folder, 'chromium'));
  const path = process.env.CHROMIUM_PATH ?? onPath.find((candidate) => existsSync(candidate));
  if (!path) throw new Error('Put chromium on the PATH, or set CHROMIUM_PATH to it or to Chrome.');
  return path;
}

async function bundle(entry: string, experimentalDecorators = false) {
  const { outputFiles, warnings } = await build({
    entryPoints: [project.path(entry)],
    bundle: true,
    minify: true,
    platform: 'browser',
    format: 'esm',
    target: 'es2022',
    tsconfigRaw: { compilerOptions: { experimentalDecorators } },
    write: false,
  });
  expect(warnings).toEqual([]);
  return outputFiles[0].text;
}

/** Gives what the script logs, up to the line `done`. */
async function runInChromium(script: string) {
  await using server = createServer(({ url }, response) => {
    const isScript = url === '/page.js';
    response.setHeader('Content-Type', isScript ? 'text/javascript' : 'text/html');
    response.end(isScript ? script : '<!doctype html><script type="module" src="/page.js"></script>');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  await using browser = await chromium.launch({ executablePath: findChromium(), args: ['--disable-quic'] });
  const page = await browser.newPage();
  const log: string[] = [];
  await new Promise<void>((resolve, reject) => {
    page.on('console', (line) => (line.text() === 'done' ? resolve() : log.push(line.text())));
    page.on('pageerror', reject);
    page.goto(`http://127.0.0.1:${(server.address() as AddressInfo).port}/`).catch(reject);
  });
  return log;
}

test.each(DIALECTS)('the decorators run in Chromium, with $dialect', async ({ isExperimental }) => {
  project.copyFixture('page.ts');
  const saving = (text: string): unknown[] => [
    'spin',
    `saving ${text}`,
    `saved ${text}`,
    'stop',
    expect.stringMatching(/^save took \d+\.\d ms$/),
  ];
  expect(await runInChromium(await bundle('page.ts', isExperimental))).toEqual([
    ...saving('a'),
    ...saving('b'),
    expect.stringContaining('need AsyncLocalStorage, which this platform lacks'),
  ]);
});

test('the whole root entry bundles for a browser with no warning', async () => {
  project.write('root.ts', "export * from 'context-decorators';");
  expect(await bundle('root.ts')).toContain('taskGroup');
});

test.each([
  ['within', 3500],
  ['withContext', 8000],
  ['timed', 8400],
  ['locked', 20_500],
])('%s, imported alone, is at most %d bytes gzipped', async (name, limit) => {
  project.write(`${name}.ts`, `export { ${name} } from 'context-decorators';`);
  const { length } = gzipSync(await bundle(`${name}.ts`), { level: 9 });
  process.stdout.write(`${name} is ${length} bytes gzipped.\n`);
  expect(length).toBeLessThanOrEqual(limit);
});
