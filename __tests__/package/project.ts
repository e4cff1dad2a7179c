import { execFile } from 'node:child_process';
import {
  cpSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import manifest from '../../package.json';
import { root } from '../support/scripts.js';

const workspace = process.env.PACKAGE_TEST_WORKSPACE as string;
export const repository = join(workspace, 'repository');
export const tarball = join(workspace, `${manifest.name}-${manifest.version}.tgz`);
export const gitUrl = `git+${pathToFileURL(repository).href}`;

export const DIALECTS = [
  { dialect: 'standard decorators', isExperimental: false },
  { dialect: 'experimentalDecorators', isExperimental: true },
];

/** A dependency in the range that this repository is tested with. */
export const tested = (name: keyof typeof manifest.devDependencies) =>
  `${name}@${manifest.devDependencies[name]}`;

export const tool = (name: string) => join(root, '__tests__', 'node_modules', '.bin', name);

/** TypeScript 6. The `tsc` in `.bin` could be either of the two versions that are installed. */
export const tsc6 = join(root, 'node_modules', 'typescript', 'bin', 'tsc');

/** A user's project, outside the checkout so that nothing resolves to this repository's `node_modules`. */
export class Project {
  readonly folder = mkdtempSync(join(workspace, 'project-'));

  constructor(type: 'commonjs' | 'module' = 'commonjs') {
    this.write('package.json', JSON.stringify({ private: true, type }));
  }

  path(name: string) {
    return join(this.folder, name);
  }

  read(name: string) {
    return readFileSync(this.path(name), 'utf8');
  }

  write(name: string, text: string | Uint8Array) {
    writeFileSync(this.path(name), text);
  }

  copyFixture(fixture: string, name = fixture) {
    cpSync(join(__dirname, 'fixtures', fixture), this.path(name));
  }

  install(...packages: string[]) {
    return this.run('npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', ...packages);
  }

  /** Quicker than an install. A linked library finds its own dependencies in this repository. */
  link(...libraries: string[]) {
    for (const library of libraries) {
      const link = this.path(`node_modules/${library}`);
      mkdirSync(dirname(link), { recursive: true });
      symlinkSync(realpathSync(join(root, 'node_modules', library)), link, 'junction');
    }
  }

  /** Strict, and with the declarations of packages checked, unless `options` say otherwise. */
  configure(files: string[], options: object) {
    const compilerOptions = { target: 'es2022', module: 'node16', strict: true, types: [], ...options };
    this.write('tsconfig.json', JSON.stringify({ files, compilerOptions }));
  }

  /** Runs a script that prints JSON. */
  async node(...args: string[]): Promise<unknown> {
    return JSON.parse(await this.run(process.execPath, ...args));
  }

  /** Gives the program's output. If it fails, the error holds the output. */
  run(program: string, ...args: string[]) {
    return new Promise<string>((resolve, reject) => {
      execFile(program, args, { cwd: this.folder, timeout: 540_000 }, (error, stdout) => {
        if (error) reject(new Error(`${error.message}\n${stdout}`));
        else resolve(stdout);
      }).stdin?.end();
    });
  }
}
