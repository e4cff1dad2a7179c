/** TypeDoc takes about ten seconds, so this runs only at full size. */
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { entries } from '../support/entries.js';
import { root } from '../support/scripts.js';
import { isFullRun } from '../support/size.js';
import { inBuildFolder } from '../support/tsc.js';
import { read } from './pages.js';

function generate() {
  return inBuildFolder((folder) => {
    const file = join(folder, 'api.json');
    execFileSync('npm', ['run', 'docs:api', '--', '--json', file, '--html', folder], { cwd: root });
    return readFileSync(file, 'utf8');
  });
}

/** A parser of doc comments may take a decorator for the next tag, and end the example there. */
function examplesWithDecorators() {
  return readdirSync(join(root, 'src'), { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.ts'))
    .flatMap((name) => [...read(join('src', name)).matchAll(/@example\n(.*?)(?=@example|\*\/)/gs)])
    .map(([, code]) => code.replace(/^ *\* ?/gm, '').trim())
    .filter((code) => /^ *@/m.test(code));
}

(isFullRun ? test : test.skip)(
  'the API reference has every entry, and shows examples with decorators whole',
  () => {
    const json = generate();
    const { children } = JSON.parse(json) as { children: { name: string }[] };
    expect(children.map(({ name }) => name).sort()).toEqual(entries.map(({ name }) => name).sort());

    const examples = examplesWithDecorators();
    expect(examples).not.toEqual([]);
    expect(examples.filter((code) => !json.includes(JSON.stringify(`\`\`\`ts\n${code}\n\`\`\``)))).toEqual(
      [],
    );
  },
  300_000,
);
