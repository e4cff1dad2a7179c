/** Keeps `public-api.md` true, so that a change to what users can rely on shows in review. */
import { readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { Extractor, ExtractorConfig, ExtractorLogLevel } from '@microsoft/api-extractor';
import { entries } from '../support/entries.js';
import { root } from '../support/scripts.js';
import { inBuildFolder, tsc } from '../support/tsc.js';

const SNAPSHOT = join(__dirname, 'public-api.md');
const HEADING = `# The public API

Generated: after a deliberate change, run \`UPDATE_API=1 npx jest __tests__/api\` and commit this file.

Each \`namespace\` lists the names that one entry exports; \`root\` is \`context-decorators\` itself. A declaration that
none lists can't be imported, but is part of a public signature.

`;

function emitDeclarations(folder: string) {
  expect(tsc(['-p', 'tsconfig.build.json', '--outDir', folder, '--emitDeclarationOnly'])).toEqual([]);

  // One module over all entries, so that a type which several mention is listed once.
  const lines = entries.map(({ name, declarations }) => {
    const alias = name.includes('/') ? basename(name) : 'root';
    return `import * as ${alias} from './${declarations.replace(/\.d\.ts$/, '.js')}'; export { ${alias} };`;
  });
  writeFileSync(join(folder, 'entries.d.ts'), lines.join('\n'));
  return join(folder, 'entries.d.ts');
}

function extractReport(folder: string) {
  const main = emitDeclarations(folder);
  const config = ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: join(root, 'package.json'),
    configObject: {
      projectFolder: root,
      mainEntryPointFilePath: main,
      newlineKind: 'lf',
      compiler: { overrideTsconfig: { extends: './tsconfig.base.json', files: [main] } },
      apiReport: {
        enabled: true,
        includeForgottenExports: true,
        reportFileName: 'report',
        reportFolder: folder,
        reportTempFolder: join(folder, 'temp'),
      },
    },
  });
  const { succeeded } = Extractor.invoke(config, {
    localBuild: true,
    messageCallback: (message) => void (message.handled = message.logLevel !== ExtractorLogLevel.Error),
  });
  expect(succeeded).toBe(true);
  const report = readFileSync(join(folder, 'report.api.md'), 'utf8');
  // Its notes on release tags and missing comments are no part of the API.
  return report.slice(report.indexOf('```ts')).replaceAll(/^ *\/\/ (@public|\().*\n/gm, '');
}

test('public-api.md is up to date (to update it: UPDATE_API=1 npx jest __tests__/api)', () => {
  const current = HEADING + inBuildFolder(extractReport);
  if (process.env.UPDATE_API) writeFileSync(SNAPSHOT, current);
  expect(current).toBe(readFileSync(SNAPSHOT, 'utf8'));
}, 300_000);
