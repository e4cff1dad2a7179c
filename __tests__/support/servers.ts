/** Real servers for tests and benchmarks, each on a free loopback port and in a temp folder of its own. */
import { writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { controls, findProgram, freePort, HOST, ServerProcess } from './servers-process.js';

export type PostgresServer = Awaited<ReturnType<typeof startPostgres>>;
export type MysqlServer = Awaited<ReturnType<typeof startMysql>>;
export type RedisServer = Awaited<ReturnType<typeof startRedis>>;

/** @param settings Overrides for postgresql.conf. */
export async function startPostgres(settings: Record<string, string | number> = {}) {
  const [initdb, postgres] = ['initdb', 'postgres'].map(findProgram);
  // SIGQUIT is its immediate shutdown, which also ends the backends and frees the shared memory.
  const server = new ServerProcess('postgres', 'QUIT', { refusesRoot: true });
  const start = (port: number) => {
    const all = { port, listen_addresses: HOST, unix_socket_directories: '', fsync: 'off', ...settings };
    const flags = Object.entries(all).map(([name, value]) => `--${name}=${value}`);
    return server.start(postgres, ['-D', 'data', ...flags], /ready to accept connections/);
  };
  const port = await server.orStop(async () => {
    await server.createData(initdb, [
      '-D',
      'data',
      '-U',
      'postgres',
      '-A',
      'trust',
      '-E',
      'UTF8',
      '--no-sync',
    ]);
    return server.startOnFreePort(start);
  });
  return { url: postgresUrl(port), ...controls(server, port, start) };
}

/**
 * PgBouncer in transaction mode, in front of what `startPostgres` or `sharedDatabase` gave.
 * @param settings Additions to the section `[pgbouncer]`.
 */
export async function startPgBouncer(
  postgres: { port: number; database?: string },
  settings: Record<string, string | number> = {},
) {
  const pgbouncer = findProgram('pgbouncer');
  const server = new ServerProcess('pgbouncer', 'KILL', { refusesRoot: true });
  const start = (port: number) => {
    const config = [
      '[databases]',
      `* = host=${HOST} port=${postgres.port} user=postgres`,
      '[pgbouncer]',
      `listen_addr = ${HOST}`,
      `listen_port = ${port}`,
      'unix_socket_dir =',
      'auth_type = any',
      'pool_mode = transaction',
      ...Object.entries(settings).map(([name, value]) => `${name} = ${value}`),
    ];
    writeFileSync(join(server.folder, 'pgbouncer.ini'), config.join('\n'), { mode: 0o644 });
    return server.start(pgbouncer, ['pgbouncer.ini'], /process up/);
  };
  const port = await server.orStop(() => server.startOnFreePort(start));
  return { url: postgresUrl(port, postgres.database), ...controls(server, port, start) };
}

/**
 * `url` names an empty database, `test`.
 * @param settings Overrides for my.cnf.
 */
export async function startMysql(settings: Record<string, string | number> = {}) {
  const mysqld = findProgram('mysqld');
  const server = new ServerProcess('mysql', 'KILL');
  const common = [
    '--no-defaults',
    `--user=${userInfo().username}`,
    '--innodb-redo-log-capacity=8M',
    '--innodb-doublewrite=OFF',
    '--innodb-flush-method=nosync',
    '--skip-log-bin',
  ];
  const start = (port: number) => {
    const flags = mysqlFlags(server, port, { mysqlx: 'OFF', ...settings });
    return server.start(mysqld, [...common, ...flags], /ready for connections/);
  };
  const port = await server.orStop(async () => {
    await server.createData(mysqld, [...common, '--initialize-insecure', '--datadir=./data']);
    return server.startOnFreePort(start);
  });
  return { url: `mysql://root@${HOST}:${port}/test`, ...controls(server, port, start) };
}

/**
 * `url` names an empty database, `test`.
 * @param settings Overrides for my.cnf.
 */
export async function startMariaDb(settings: Record<string, string | number> = {}) {
  const mariadbd = findProgram('mariadbd');
  const server = new ServerProcess('mariadb', 'KILL');
  const common = [
    '--no-defaults',
    `--user=${userInfo().username}`,
    '--innodb-log-file-size=8M',
    '--innodb-doublewrite=OFF',
    '--innodb-flush-log-at-trx-commit=0',
    '--character-set-server=utf8mb4',
  ];
  // These let a test see which transactions are open, as MySQL does by default.
  const instruments = {
    'performance-schema': 'ON',
    'performance-schema-instrument': 'transaction=ON',
    'performance-schema-consumer-events-transactions-current': 'ON',
  };
  const start = (port: number) => {
    const flags = mysqlFlags(server, port, { ...instruments, ...settings });
    return server.start(mariadbd, [...common, ...flags], /ready for connections/);
  };
  const port = await server.orStop(async () => {
    const share = join(dirname(mariadbd), '..', 'share');
    await server.createData('/bin/sh', ['-c', BOOTSTRAP_MARIADB, share, mariadbd, ...common]);
    return server.startOnFreePort(start);
  });
  return { url: `mysql://root@${HOST}:${port}/test`, ...controls(server, port, start) };
}

/** What mariadb-install-db does. That script needs a program which Debian's mariadb-server-core lacks. */
const BOOTSTRAP_MARIADB = `
  mkdir data
  { printf '%s;\\n' 'CREATE DATABASE IF NOT EXISTS mysql' 'USE mysql' 'SET @auth_root_socket = NULL'
    cat "$0"/m*/m*_system_tables.sql "$0"/m*/m*_performance_tables.sql "$0"/m*/m*_system_tables_data.sql "$0"/m*/m*_sys_schema.sql
  } | "$@" --bootstrap --datadir="$PWD/data"`;

function mysqlFlags(server: ServerProcess, port: number, settings: Record<string, string | number>) {
  const initFile = join(server.folder, 'init.sql');
  writeFileSync(initFile, 'CREATE DATABASE IF NOT EXISTS test;');
  const all = {
    port,
    'bind-address': HOST,
    datadir: join(server.folder, 'data'),
    socket: 'socket',
    'init-file': initFile,
    ...settings,
  };
  return Object.entries(all).map(([name, value]) => `--${name}=${value}`);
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

function postgresUrl(port: number, database = 'postgres') {
  return `postgres://postgres@${HOST}:${port}/${database}`;
}
