/** Runs a server program in a temp folder, and sees to it that neither outlives this process. */
import { execFile, execFileSync, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { createHash } from 'node:crypto';
import { chownSync, existsSync, mkdirSync, mkdtempSync, readdirSync, statSync } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import { Socket } from 'node:net';
import { homedir, tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import getPort from 'get-port';

export const HOST = '127.0.0.1';
const START_LIMIT_MS = 50_000;
/** `.ci/run` installs here what Debian lacks. */
const CACHE = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'context-decorators');

const execute = promisify(execFile);

/** Debian keeps PostgreSQL's programs and PgBouncer off an ordinary user's PATH. */
export function findProgram(name: string) {
  const versions = existsSync('/usr/lib/postgresql') ? readdirSync('/usr/lib/postgresql') : [];
  const folders = [
    // These come first, because Debian's MariaDB also installs a program named mysqld.
    ...['mysql', 'mongodb'].map((server) => join(CACHE, server, 'bin')),
    ...(process.env.PATH ?? '').split(delimiter),
    ...versions.sort((a, b) => Number(b) - Number(a)).map((version) => `/usr/lib/postgresql/${version}/bin`),
    '/usr/sbin',
  ];
  const path = folders.map((folder) => join(folder, name)).find((candidate) => existsSync(candidate));
  if (path) return path;
  throw new Error(
    `The server tests need ${name}, which isn't on the PATH. Install it:\n` +
      '  Debian, with micromamba: .ci/run --install-only\n' +
      '  macOS: brew install postgresql redis pgbouncer mysql mariadb mongodb/brew/mongodb-community',
  );
}

export function freePort() {
  return getPort({ host: HOST });
}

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
    { refusesRoot = false } = {},
  ) {
    this.folder = mkdtempSync(join(tmpdir(), `context-decorators-${name}-`));
    const user = refusesRoot ? unprivilegedUser() : undefined;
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
    return (await execute(program, args, { ...this.options, timeout: START_LIMIT_MS })).stdout;
  }

  /** Has `program` make the folder `data`. That takes seconds, so later servers get a copy of the first. */
  async createData(program: string, args: string[]) {
    const recipe = JSON.stringify([program, statSync(program).mtimeMs, args]);
    const id = createHash('sha256').update(recipe).digest('hex').slice(0, 12);
    const [data, template] = [join(this.folder, 'data'), join(CACHE, 'data', `${this.name}-${id}`)];
    if (existsSync(template)) {
      await execute('cp', ['-Rp', template, data]);
      const { uid, gid } = statSync(this.folder);
      await execute('chown', ['-R', `${uid}:${gid}`, data]);
      return;
    }
    await this.run(program, args);
    mkdirSync(join(CACHE, 'data'), { recursive: true });
    const draft = mkdtempSync(`${template}-`);
    await execute('cp', ['-Rp', data, draft]);
    // In one step, since another process may be saving it too. Then this one's copy isn't needed.
    await rename(join(draft, 'data'), template).catch(() => undefined);
    await rm(draft, { recursive: true });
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
          log = log.slice(-8000) + String(chunk);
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

/** What a test can do to a server of its own. */
export function controls(server: ServerProcess, port: number, start: (port: number) => Promise<void>) {
  return {
    port,
    /** Ends it as a crash would. `restart` brings it back. */
    kill: () => server.kill(),
    /** Kills it if it runs, and starts it on the same port. */
    restart: async () => {
      await server.kill();
      await start(port);
    },
    /** Ends it and removes its folder. */
    stop: () => server.stop(),
  };
}
