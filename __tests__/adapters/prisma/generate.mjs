/**
 * Installs one of the projects in ./projects and generates its client for a database, unless that has been done.
 * Prints the client's folder. Several processes may ask at once.
 *
 *   node generate.mjs PROJECT[+library] DATABASE [GENERATOR]
 */
import { execFile } from 'node:child_process';
import { mkdir, readFile, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { ensure, install } from '../../support/install.mjs';

const [variant, database, generator = 'prisma-client-js'] = process.argv.slice(2);
const [name, engine = 'client'] = variant.split('+');
const here = dirname(fileURLToPath(import.meta.url));
const project = join(here, 'projects', name);
// Under node_modules, where git, ESLint, tsc and Jest don't look.
const folder = join(project, 'node_modules', '.generated', `${generator}-${engine}-${database}`);

const schema = `
datasource db {
  provider = "${database}"
  ${name.startsWith('6') ? 'url = env("UNUSED_URL")' : ''}
}
generator client {
  provider   = "${generator}"
  output     = "./client"
  engineType = "${engine}"
}
${await readFile(join(here, 'schema.prisma'), 'utf8')}`;

function run(command, args, env) {
  return promisify(execFile)(command, args, { cwd: project, env: { ...process.env, ...env } });
}

await install(project);

await ensure(project, folder, schema, async () => {
  await rm(folder, { recursive: true, force: true });
  await mkdir(folder, { recursive: true });
  await writeFile(join(folder, 'schema.prisma'), schema);
  // Generating needs no engine, and naming any file as one keeps the CLI from downloading it.
  await run(
    process.execPath,
    [
      'node_modules/prisma/build/index.js',
      'generate',
      '--no-hints',
      `--schema=${join(folder, 'schema.prisma')}`,
    ],
    {
      CHECKPOINT_DISABLE: '1',
      PRISMA_SCHEMA_ENGINE_BINARY: '/bin/true',
      PRISMA_QUERY_ENGINE_LIBRARY: '/bin/true',
    },
  );
});

console.log(join(folder, 'client'));
