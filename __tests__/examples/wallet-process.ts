/** Runs the wallet as its users do: compiled by tsc, in a process of its own. */
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdtempSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { root } from '../support/scripts.js';
import { eventually } from '../support/servers.js';

export const BUILD_LIMIT_MS = 300_000;
const NODE_ARGS = ['--max-old-space-size=512', 'build/examples/wallet/main.js'];

export type Project = ReturnType<typeof copyProject>;
export type Wallet = Awaited<ReturnType<Project['serve']>>;

/** The settings of whoever runs the tests must not send a wallet to their servers. */
const only = (settings: NodeJS.ProcessEnv) => ({
  ...process.env,
  ...{ DATABASE_URL: undefined, REDIS_URL: undefined, PORT: '0', NO_COLOR: '1' },
  ...settings,
});

/** A copy, so that no other test sees `dist` half written. */
export function copyProject() {
  const folder = mkdtempSync(join(tmpdir(), 'context-decorators-wallet-'));
  const configs = readdirSync(root).filter((name) => name.startsWith('tsconfig'));
  for (const path of ['package.json', ...configs, 'src', 'examples']) {
    cpSync(join(root, path), join(folder, path), { recursive: true });
  }
  symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'), 'junction');

  const run = (program: string, args: string[], settings = {}) =>
    new Promise<{ code: unknown; stdout: string; stderr: string }>((resolve) => {
      const options = { cwd: folder, env: only(settings), timeout: BUILD_LIMIT_MS };
      execFile(program, args, options, (error, stdout, stderr) =>
        resolve({ code: error ? (error.signal ?? error.code) : 0, stdout, stderr }),
      );
    });

  return {
    folder,
    npmStart: () => run('npm', ['start', '--silent']),
    demo: (settings = {}, args: string[] = []) => run(process.execPath, [...NODE_ARGS, ...args], settings),
    serve: (settings = {}) => serve(folder, settings),
    remove: () => rmSync(folder, { recursive: true, force: true }),
    /** The build of `npm start`. */
    async build() {
      for (const config of ['tsconfig.build.json', 'examples/wallet']) {
        const tsc = ['node_modules/typescript-7/bin/tsc', '-p', config];
        expect(await run(process.execPath, tsc)).toEqual({ code: 0, stdout: '', stderr: '' });
      }
    },
  };
}

async function serve(cwd: string, settings: NodeJS.ProcessEnv) {
  const child = spawn(process.execPath, [...NODE_ARGS, '--serve'], { cwd, env: only(settings) });
  const closed = once(child, 'close');
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += String(chunk)));
  const address = () => /^Wallet on (\S+),/m.exec(output)?.[1];
  /** Gives the exit code, or the signal that ended it. */
  const stop = async (signal: NodeJS.Signals) => {
    child.kill(signal);
    await closed;
    return child.exitCode ?? child.signalCode;
  };

  await eventually(() => address() ?? child.exitCode !== null, 55_000).catch(() => stop('SIGKILL'));
  const url = address();
  if (!url) throw new Error(`The wallet didn't start:\n${output}`);
  const isRunning = () => child.exitCode === null && child.signalCode === null;
  return { url, stop, isRunning, output: () => output, close: () => stop('SIGKILL') };
}
