import { abortOn, within } from 'context-decorators';
import { mysqlDriver, type MysqlHandle } from 'context-decorators/mysql';
import { CommitUnknownError } from 'context-decorators/transactions';
import { createPool as createCallbackPool } from 'mysql2';
import * as latest from 'mysql2/promise';
import { driverContract, mysql, type Contract } from '../../transactions/contract/index.js';
import { boom, ignore, type Row } from '../../transactions/support/fixture.js';

const oldest = jest.requireActual<typeof latest>('mysql2-oldest/promise');
const INSERT = 'INSERT INTO notes VALUES (?)';

for (const [name, library] of Object.entries({ mysql2: latest, 'the oldest mysql2': oldest })) {
  driverContract<MysqlHandle>(
    name,
    {
      database: mysql,
      connect(uri, connectionLimit) {
        const pool = library.createPool({ uri, connectionLimit });
        const lists = pool.pool as unknown as Record<
          '_allConnections' | '_freeConnections',
          { length: number }
        >;
        return {
          driver: mysqlDriver(pool),
          insert: (handle, id) => handle.execute(INSERT, [id]),
          query: async (handle, sql) => (await handle.query(sql))[0] as Row[],
          isIdle: () => lists._allConnections.length === lists._freeConnections.length,
          close: () => pool.end().catch(ignore),
        };
      },
      kept: {
        'the handle': (handle, id) => () => handle.query(INSERT, [id]),
        'a method of the handle':
          ({ execute }, id) =>
          () =>
            execute({ sql: INSERT, values: [id] }),
      },
    },
    ownCases,
  );
}

function ownCases({ scenario }: Contract) {
  scenario('a procedure that commits by itself makes the outcome unknown', async (fixture) => {
    const { library, tx, query, write, rows } = fixture;
    await library.observe('CREATE PROCEDURE commits() BEGIN SELECT 1; DROP TABLE IF EXISTS gone; END');
    await library.observe('CREATE PROCEDURE harmless() SELECT 1');
    const call = tx(async () => {
      await write('before');
      await query('CALL harmless()');
      await query('CALL commits()').catch(ignore);
      await write('after').catch(ignore);
    });
    await expect(call).rejects.toThrow(CommitUnknownError);
    expect(await rows()).toEqual(['before']);
  });

  scenario("a write whose client-side timeout is caught doesn't commit", async ({ db, tx, rows }) => {
    const slowWrite = { sql: 'INSERT INTO notes SELECT SLEEP(0.1)', timeout: 10 };
    const call = tx(() => (db.current() as MysqlHandle).query(slowWrite).catch(ignore));
    await expect(call).rejects.toMatchObject({ cause: { code: 'PROTOCOL_SEQUENCE_TIMEOUT' } });
    expect(await rows()).toEqual([]);
  });

  scenario(
    "a cancel keeps the connection, and never hits that connection's next user",
    async ({ tx, query }) => {
      const ask = () => query('SELECT CONNECTION_ID() AS id, SLEEP(0.005) AS wasInterrupted');
      const first = await ask();
      for (const sql of ['SELECT SLEEP(600)', ...Array<string>(5).fill('SELECT 1')]) {
        const controller = new AbortController();
        const body = () => Promise.all([query(sql), Promise.resolve(controller.abort(boom))]);
        await expect(within(abortOn(controller.signal), () => tx(body))).rejects.toBe(boom);
        expect(await ask()).toEqual(first);
      }
    },
    { poolSize: 1 },
  );
}

test('it takes a pool of either API, and nothing else', () => {
  const pool = createCallbackPool({ connectionLimit: 3 });
  expect(mysqlDriver(pool).maxConnections).toBe(3);
  pool.end();
  for (const notPool of [undefined, 'mysql://', {}, latest.createPoolCluster()]) {
    expect(() => mysqlDriver(notPool as never)).toThrow('mysqlDriver: expected a mysql2 pool');
  }
});
