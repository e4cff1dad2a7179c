/** Real Prisma clients for tests. Nothing is generated before a test asks, so their types are written out here. */
import { execFile } from 'node:child_process';
import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import type { Pool } from 'pg';

export type Database = 'postgresql' | 'mysql' | 'sqlite';
/** A folder in ./projects. With `+library` it runs the Rust engine, as WebAssembly, since the native one is a download. */
export type Project = '7' | '6-oldest' | '6-newest' | '6-newest+library';

type Row = Record<string, unknown>;
type Query<T> = Promise<T> & { readonly [Symbol.toStringTag]: 'PrismaPromise' };

export interface Model {
  create(args: { data: Row }): Query<Row> & { posts(): Query<Row[]> };
  createMany(args: { data: Row[] }): Query<{ count: number }>;
  update(args: { where: Row; data: Row }): Query<Row>;
  findUnique(args: { where: Row }): Query<Row | null> & { posts(): Query<Row[] | null> };
  findMany(): Query<Row[]>;
  count(): Query<number>;
}

/** As much of the client of schema.prisma as tests use. */
export interface Prisma extends Record<'note' | 'account' | 'author' | 'post', Model> {
  $executeRaw(parts: TemplateStringsArray, ...values: unknown[]): Query<number>;
  $queryRaw(parts: TemplateStringsArray, ...values: unknown[]): Query<Row[]>;
  $executeRawUnsafe(sql: string): Query<number>;
  $queryRawUnsafe(sql: string): Query<Row[]>;
  $transaction<R>(body: (tx: Prisma) => Promise<R>, options?: Row): Promise<R>;
  $transaction(queries: unknown[], options?: Row): Promise<unknown[]>;
  $extends(extension: unknown): Prisma;
  $connect(): Promise<void>;
  $disconnect(): Promise<void>;
}

/** The time limit for a hook or test that may be the first to ask, and so waits for the install. */
export const INSTALL_MS = 300_000;

const folders = new Map<string, Promise<string>>();

/** The folder of a generated client. The first call installs the project. */
export function generate(project: Project, database: Database, generator = 'prisma-client-js') {
  const args = [join(__dirname, 'generate.mjs'), project, database, generator];
  const folder =
    folders.get(args.join()) ??
    promisify(execFile)(process.execPath, args).then(({ stdout }) => stdout.trim());
  folders.set(args.join(), folder);
  return folder;
}

/** Loads one of the project's packages, once `generate` has installed it. */
export function requireFrom(project: Project, name: string): unknown {
  return createRequire(join(__dirname, 'projects', project.split('+')[0], 'package.json'))(name);
}

type Class<T> = new (...options: unknown[]) => T;

/** Prisma's adapter takes a pool only from its own copy of pg. */
export function poolFor(project: Project, connectionString: string, max = 4) {
  return new (requireFrom(project, 'pg') as { Pool: Class<Pool> }).Pool({ connectionString, max });
}

interface ClientOptions extends Row {
  poolSize?: number;
  /** Settings for the adapter's own pool, or a pool to use instead. */
  pg?: Row;
  pool?: Pool;
  /** The pg adapter's own option. */
  schema?: string;
}

function adapterFor(project: Project, database: Database, url: string, options: ClientOptions) {
  const { poolSize = 4, pg, pool, schema } = options;
  const name = { postgresql: 'pg', mysql: 'mariadb', sqlite: 'libsql' }[database];
  const [Adapter] = Object.values(
    requireFrom(project, `@prisma/adapter-${name}`) as Record<string, Class<object>>,
  );
  if (database === 'sqlite') return new Adapter({ url });
  if (database === 'postgresql')
    return new Adapter(pool ?? { connectionString: url, max: poolSize, ...pg }, { schema });
  const { hostname: host, port, username: user, pathname } = new URL(url);
  return new Adapter({
    host,
    port: Number(port),
    user,
    database: pathname.slice(1),
    connectionLimit: poolSize,
  });
}

/** A new client. Its tables are the caller's to make, with SQL. */
export async function prismaClient(
  project: Project,
  database: Database,
  url: string,
  options: ClientOptions = {},
) {
  return new (await prismaService(project, database))(url, options);
}

/** A new subclass of the generated client, as a Nest application has. */
export async function prismaService(project: Project, database: Database) {
  const folder = await generate(project, database);
  const isRust = project.endsWith('+library');
  const { PrismaClient } = requireFrom(project, join(folder, isRust ? 'wasm.js' : 'index.js')) as {
    PrismaClient: Class<Prisma>;
  };
  return class PrismaService extends PrismaClient {
    constructor(url: string, { poolSize, pg, pool, schema, ...options }: ClientOptions = {}) {
      const adapter = adapterFor(project, database, url, { poolSize, pg, pool, schema });
      super({ adapter, ...(isRust && loadingEngineFrom(folder)), ...options });
    }
  };
}

/** The generated code leaves it to a bundler to load the engine. */
function loadingEngineFrom(folder: string) {
  const { WebAssembly } = globalThis as unknown as { WebAssembly: { Module: Class<object> } };
  const getQueryEngineWasmModule = async () =>
    new WebAssembly.Module(await readFile(join(folder, 'query_engine_bg.wasm')));
  const configOverride = (config: { engineWasm: object }) => ({
    ...config,
    engineWasm: { ...config.engineWasm, getQueryEngineWasmModule },
  });
  return { __internal: { configOverride } };
}

interface SqliteConnection {
  prepare(sql: string): { all(): Row[] };
  exec(sql: string): void;
  close(): void;
}

/** A new SQLite file, with a connection that doesn't go through Prisma. */
export async function sqliteFile(project: Project) {
  await generate(project, 'sqlite');
  const folder = await mkdtemp(join(tmpdir(), 'prisma-sqlite-'));
  const path = join(folder, 'test.db');
  const connection = new (requireFrom(project, 'libsql') as Class<SqliteConnection>)(path);
  // libSQL doesn't reset a statement that failed. Without WAL, that blocks all writers until it is collected.
  connection.prepare('PRAGMA journal_mode = WAL').all();
  return {
    url: `file:${path}`,
    observe: async (sql: string) =>
      /^\s*SELECT/.test(sql) ? connection.prepare(sql).all() : (connection.exec(sql), []),
    async close() {
      connection.close();
      await rm(folder, { recursive: true });
    },
  };
}
