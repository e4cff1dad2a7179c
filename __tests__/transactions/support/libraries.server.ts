import { pgDriver, type PgHandle } from 'context-decorators/postgres';
import { typeormDriver } from 'context-decorators/typeorm';
import { Pool } from 'pg';
import { DataSource, Entity, PrimaryColumn, type EntityManager } from 'typeorm';
import { startProxy } from '../../support/servers-proxy.js';
import { eventually, startPostgres, type PostgresServer } from '../../support/servers.js';
import { ignore, RESET, scenarios, SCHEMA, type Library, type Row, type Settings } from './fixture.js';

@Entity('notes')
export class Note {
  @PrimaryColumn('text') id!: string;
}

type Client<Handle> = Pick<Library<Handle>, 'driver' | 'insert' | 'query'> & { pool: Pool };
type Connect<Handle> = (url: string, max: number) => Promise<Client<Handle>>;

export type ServerLibrary<Handle = unknown> = Library<Handle> & {
  pool: Pool;
  /** A pool whose traffic doesn't cross `network`. */
  directPool: Pool;
  /** The network between the library and the server. */
  network: Awaited<ReturnType<typeof startProxy>>;
};

const poolOf = (url: string, max: number) => new Pool({ connectionString: url, max }).on('error', ignore);

export const pg: Connect<PgHandle> = async (url, max) => {
  const pool = poolOf(url, max);
  return {
    pool,
    driver: pgDriver(pool),
    insert: (handle, id) => handle.query('INSERT INTO notes VALUES ($1)', [id]),
    query: async (handle, sql) => (await handle.query(sql)).rows,
  };
};

export const typeorm: Connect<EntityManager> = async (url, poolSize) => {
  const dataSource = new DataSource({ type: 'postgres', url, poolSize, entities: [Note] });
  // As in a NestJS module, the driver is made before there is a pool.
  const driver = typeormDriver(dataSource);
  await dataSource.initialize();
  return {
    pool: (dataSource.driver as unknown as { master: Pool }).master,
    driver,
    insert: (manager, id) => manager.getRepository(Note).insert({ id }),
    query: (manager, sql) => manager.query(sql),
  };
};

/** Starts a server for this test file. */
export function usePostgres() {
  let server: PostgresServer;
  let observer: Pool;
  beforeAll(async () => {
    server = await startPostgres({ deadlock_timeout: '50ms' });
    observer = poolOf(server.url, 2);
    for (const sql of SCHEMA) await observer.query(sql);
  });
  afterAll(async () => {
    await observer.end();
    await server.stop();
  });
  const observe = async (sql: string) => (await observer.query<Row>(sql)).rows;
  const leftOnServer = `SELECT pid FROM pg_stat_activity WHERE state LIKE 'idle in transaction%'
    UNION SELECT pid FROM pg_locks WHERE locktype = 'advisory'`;

  async function open<Handle>(connect: Connect<Handle>, settings: Settings): Promise<ServerLibrary<Handle>> {
    await observe(RESET);
    const network = await startProxy(server);
    const client = await connect(network.url, settings.poolSize ?? 4);
    const { pool } = client;
    // So that a short maxWaitMs isn't spent on connecting.
    await pool.query('SELECT 1');
    const close = async () => {
      try {
        await eventually(() => pool.idleCount === pool.totalCount && pool.waitingCount === 0, 5000);
        await eventually(async () => (await observe(leftOnServer)).length === 0, 5000);
        await pool.end();
      } finally {
        await network.close();
      }
    };
    return { ...client, directPool: observer, network, observe, close };
  }

  return {
    open,
    scenariosOn: <Handle>(connect: Connect<Handle>) => scenarios((settings) => open(connect, settings)),
  };
}
