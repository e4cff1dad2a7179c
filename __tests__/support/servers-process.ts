/** Runs a server program in a temp folder, and sees to it that neither outlives this process. */
import { execFile, execFileSync, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, existsSync, mkdtempSync, readdirSync } from 'node:fs';
import { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import getPort from 'get-port';

export const HOST = '127.0.0.1';
const START_LIMIT_MS = 30_000;

/** Debian keeps PostgreSQL's programs and PgBouncer off an ordinary user's PATH. */
export function findProgram(name: string) {
  const versions = existsSync('/usr/lib/postgresql') ? readdirSync('/usr/lib/postgresql') : [];
  const folders = [
    ...(process.env.PATH ?? '').split(delimiter),
    ...versions.sort((a, b) => Number(b) - Number(a)).map((version) => `/usr/lib/postgresql/${version}/bin`),
    '/usr/sbin',
  ];
  const path = folders.map((folder) => join(folder, name)).find((candidate) => existsSync(candidate));
  if (path) return path;
  throw new Error(
    `The server tests need ${name}, which isn't on the PATH. Install it:\n` +
      '  Debian, Ubuntu: sudo apt-get install postgresql redis-server pgbouncer\n' +
      '  macOS: brew install postgresql redis pgbouncer',
  );
}

export function freePort() {
  return getPort({ host: HOST });
}

/** PostgreSQL and PgBouncer refuse to run as root. */
function unprivilegedUser() {
  if (process.getuid?.() !== 0) return undefined;
  const id = (flag: string) => Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' }));
  return { uid: id('-u'), gid: id('-g') };
}

/** Reads the running server's id, line by line. Its input closes however this process ends, even by SIGKILL. */
const JANITOR = `
  while read -r line; do server=$line; done
  if [ -n "$server" ]; then kill -s "$2" "$server"; sleep 1; fi
  rm -rf "$1"`;

export class ServerProcess {
  readonly folder: string;
  private readonly options;
  private readonly janitor;
  private child: ChildProcess | undefined;

  constructor(
    private readonly name: string,
    private readonly killSignal: 'KILL' | 'QUIT',
  ) {
    this.folder = mkdtempSync(join(tmpdir(), `context-decorators-${name}-`));
    const user = unprivilegedUser();
    if (user) chownSync(this.folder, user.uid, user.gid);
    // The log is read in English.
    this.options = { ...user, cwd: this.folder, env: { PATH: process.env.PATH, LC_ALL: 'C' } };
    this.janitor = spawn('sh', ['-c', JANITOR, 'janitor', this.folder, killSignal], {
      detached: true,
      stdio: ['pipe', 'ignore', 'ignore'],
    });
    this.janitor.unref();
  }

  /** Runs a program to its end, in the server's folder and as its user. */
  async run(program: string, args: string[]) {
    return (await promisify(execFile)(program, args, { ...this.options, timeout: START_LIMIT_MS })).stdout;
  }

  /** Waits for `ready` in the server's own log: an open port could be another server's. */
  async start(program: string, args: string[], ready: RegExp) {
    const child = (this.child = spawn(program, args, { ...this.options, stdio: ['ignore', 'pipe', 'pipe'] }));
    this.janitor.stdin.write(`${child.pid ?? ''}\n`);
    child.once('exit', () => this.janitor.stdin.writable && this.janitor.stdin.write('\n'));
    const timer = setTimeout(() => child.kill('SIGKILL'), START_LIMIT_MS);
    let log = '';
    await new Promise<void>((resolve, reject) => {
      for (const stream of [child.stdout, child.stderr]) {
        stream.on('data', (chunk) => {
          log = log.slice(-4000) + String(chunk);
          if (ready.test(log)) resolve();
        });
      }
      child.once('error', reject);
      child.once('close', () => reject(new Error(`${this.name} didn't start:\n${log}`)));
    }).finally(() => clearTimeout(timer));
    child.unref();
    for (const stream of [child.stdout, child.stderr]) if (stream instanceof Socket) stream.unref();
  }

  /** Gives the port. Another process may take a free one before the server does, so it tries a few. */
  async startOnFreePort(start: (port: number) => Promise<unknown>) {
    for (let triesLeft = 3; ; triesLeft--) {
      const port = await freePort();
      try {
        await start(port);
        return port;
      } catch (error) {
        if (triesLeft === 0 || !/already in use/i.test(String(error))) throw error;
      }
    }
  }

  signal(signal: NodeJS.Signals) {
    this.child?.kill(signal);
  }

  /** Ends the server as a crash would, and keeps its folder. */
  kill() {
    return endOf(this.child, () => this.signal(`SIG${this.killSignal}`));
  }

  async stop() {
    await this.kill();
    await endOf(this.janitor, () => this.janitor.stdin.end());
  }

  /** Cleans up if `setUp` fails. */
  async orStop<T>(setUp: () => Promise<T>) {
    try {
      return await setUp();
    } catch (error) {
      await this.stop();
      throw error;
    }
  }
}

async function endOf(child: ChildProcess | undefined, end: () => void) {
  if (child?.pid === undefined || child.exitCode !== null || child.signalCode !== null) return;
  child.ref();
  end();
  await once(child, 'exit');
}
