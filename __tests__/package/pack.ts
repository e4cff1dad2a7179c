/**
 * Runs once before these tests. It commits a copy of the working tree to a repository in a temp folder and packs
 * it there, since packing empties `dist`.
 */
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export default function pack() {
  const root = join(__dirname, '..', '..');
  const workspace = mkdtempSync(join(tmpdir(), 'context-decorators-package-'));
  process.once('exit', () => rmSync(workspace, { recursive: true, force: true }));
  process.env.PACKAGE_TEST_WORKSPACE = workspace;
  const repository = join(workspace, 'repository');

  const git = (cwd: string, ...args: string[]) => execFileSync('git', args, { cwd, encoding: 'utf8' });
  for (const path of git(root, 'ls-files', '-z', '--cached', '--others', '--exclude-standard').split('\0')) {
    if (path && existsSync(join(root, path))) cpSync(join(root, path), join(repository, path));
  }
  git(repository, 'init', '--quiet');
  git(repository, 'add', '.');
  const author = ['-c', 'user.name=test', '-c', 'user.email=test@example.com', '-c', 'commit.gpgSign=false'];
  git(repository, ...author, 'commit', '--quiet', '--message', 'The working tree');

  symlinkSync(join(root, 'node_modules'), join(repository, 'node_modules'), 'junction');
  // As an earlier build would have left it. It must not reach the tarball.
  mkdirSync(join(repository, 'dist'));
  writeFileSync(join(repository, 'dist', 'stale.js'), '');
  execFileSync('npm', ['pack', '--loglevel=error', '--pack-destination', workspace], {
    cwd: repository,
    stdio: ['ignore', 'inherit', 'inherit'],
  });
}
