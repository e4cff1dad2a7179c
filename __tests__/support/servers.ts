/** Real servers for tests and benchmarks, each on a free loopback port and in a temp folder of its own. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { findProgram, freePort, HOST, ServerProcess } from './servers-process.js';

export type PostgresServer = Awaited<ReturnType<typeof startPostgres>>;
export type RedisServer = Awaited<ReturnType<typeof startRedis>>;

/** @param settings Overrides for postgresql.conf. */
export async function startPostgres(settings: Record<string, string | number> = {}) {
  const [initdb, postgres] = ['initdb', 'postgres'].map(findProgram);
  // SIGQUIT is its immediate shutdown, which also ends the backends and frees the shared memory.
  const server = new ServerProcess('postgres', 'QUIT');
  const start = (port: number) => {
    const all = { port, listen_addresses: HOST, unix_socket_directories: '', fsync: 'off', ...settings };
    const flags = Object.entries(all).map(([name, value]) => `--${name}=${value}`);
    return server.start(postgres, ['-D', 'data', ...flags], /ready to accept connections/);
  };
  const port = await server.orStop(async () => {
    await server.run(initdb, ['-D', 'data', '-U', 'postgres', '-A', 'trust', '-E', 'UTF8', '--no-sync']);
    return server.startOnFreePort(start);
  });
  return { url: postgresUrl(port), ...controls(server, port, start) };
}

/** PgBouncer in transaction mode, in front of a server from `startPostgres`. */
export async function startPgBouncer(postgres: { port: number }) {
  const pgbouncer = findProgram('pgbouncer');
  const server = new ServerProcess('pgbouncer', 'KILL');
  const start = (port: number) => {
    const config = [
      '[databases]',
      `postgres = host=${HOST} port=${postgres.port} user=postgres`,
      '[pgbouncer]',
      `listen_addr = ${HOST}`,
      `listen_port = ${port}`,
      'unix_socket_dir =',
      'auth_type = any',
      'pool_mode = transaction',
    ];
    writeFileSync(join(server.folder, 'pgbouncer.ini'), config.join('\n'), { mode: 0o644 });
    return server.start(pgbouncer, ['pgbouncer.ini'], /process up/);
  };
  const port = await server.orStop(() => server.startOnFreePort(start));
  return { url: postgresUrl(port), ...controls(server, port, start) };
}

/** It saves nothing, so a restart loses every key. */
export async function startRedis(flags: string[] = []) {
  const redis = findProgram('redis-server');
  const server = new ServerProcess('redis', 'KILL');
  const start = (port: number) =>
    server.start(redis, ['--port', String(port), '--bind', HOST, '--save', '', ...flags], /Ready to accept/);
  const port = await server.orStop(() => server.startOnFreePort(start));
  return {
    url: `redis://${HOST}:${port}`,
    ...controls(server, port, start),
    /** Runs redis-cli against it, and gives the output. */
    cli: async (...args: string[]) =>
      (await server.run(findProgram('redis-cli'), ['-h', HOST, '-p', String(port), ...args])).trim(),
    /** Freezes it: connections stay open, and get no answer until `resume`. */
    pause: () => server.signal('SIGSTOP'),
    resume: () => server.signal('SIGCONT'),
  };
}

/** Three masters that share the hash slots. `url` is that of the first. */
export async function startRedisCluster() {
  const nodes: RedisServer[] = [];
  const stop = async () => {
    await Promise.all(nodes.map((node) => node.stop()));
  };
  try {
    while (nodes.length < 3) {
      nodes.push(await startRedis(['--cluster-enabled', 'yes', '--cluster-port', String(await freePort())]));
    }
    await nodes[0].cli('--cluster', 'create', ...nodes.map(({ port }) => `${HOST}:${port}`), '--cluster-yes');
    for (const node of nodes) {
      await eventually(async () => (await node.cli('cluster', 'info')).includes('cluster_state:ok'));
    }
  } catch (error) {
    await stop();
    throw error;
  }
  return { url: nodes[0].url, nodes, stop };
}

/** Waits for a state of a server or another process that sends no event. */
export async function eventually(isReached: () => unknown, limitMs = 20_000) {
  const deadline = performance.now() + limitMs;
  while (!(await isReached())) {
    if (performance.now() > deadline)
      throw new Error(`Still false after ${limitMs} ms: ${String(isReached)}`);
    await sleep(10);
  }
}

function postgresUrl(port: number) {
  return `postgres://postgres@${HOST}:${port}/postgres`;
}

function controls(server: ServerProcess, port: number, start: (port: number) => Promise<void>) {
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
