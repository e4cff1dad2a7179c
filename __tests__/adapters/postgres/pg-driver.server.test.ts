import { abortOn, deadline, within } from 'context-decorators';
import { pgDriver } from 'context-decorators/postgres';
import { Transactions } from 'context-decorators/transactions';
import { Client, Pool } from 'pg';
import { flush } from '../../support/gate.js';
import { eventually } from '../../support/servers.js';
import { boom, codesOf, fail, ignore } from '../../transactions/support/fixture.js';
import { pg, usePostgres } from '../../transactions/support/libraries.server.js';

const scenario = usePostgres().scenariosOn(pg);
const ONE = { poolSize: 1 };

async function onlyClientOf(pool: Pool) {
  const client = await pool.connect();
  client.release();
  return client;
}

scenario(
  'it sends nothing but BEGIN and COMMIT or ROLLBACK',
  async ({ db, library, tx, query }) => {
    const sent = jest.spyOn(await onlyClientOf(library.pool), 'query');
    const body = () => tx(() => query('SELECT 7').then(() => db.afterCommit(ignore)));
    await tx(body, { isolation: 'serializable' });
    await tx(() => body().then(fail)).catch(ignore);
    expect(sent.mock.calls.map(([sql]) => sql)).toEqual([
      ...['BEGIN ISOLATION LEVEL serializable', 'SELECT 7', 'COMMIT'],
      ...['BEGIN', 'SELECT 7', 'ROLLBACK'],
    ]);
  },
  ONE,
);

scenario(
  'a connection is used again after a rollback or a refused COMMIT, with no listener left on it',
  async ({ library, tx, query }) => {
    const client = await onlyClientOf(library.pool);
    const listeners = client.listenerCount('error');
    await tx(fail).catch(ignore);
    await tx(() => query('INSERT INTO deferred VALUES (1), (1)')).catch(ignore);
    expect((await onlyClientOf(library.pool)) === client).toBe(true);
    expect(client.listenerCount('error')).toBe(listeners);
  },
  ONE,
);

scenario(
  'a COMMIT that is answered with ROLLBACK is an error',
  async ({ library, tx, write }) => {
    const client = await onlyClientOf(library.pool);
    const call = tx(() => write('a').then(() => client.query('SELECT 1 / 0').catch(ignore)));
    await expect(call).rejects.toThrow('the server answered COMMIT with ROLLBACK');
  },
  ONE,
);

scenario(
  'a connection that is known to be broken before COMMIT is a plain rollback',
  async ({ library, tx, query }) => {
    let hasEnded = false;
    (await onlyClientOf(library.pool)).once('end', () => (hasEnded = true));
    const call = tx(async () => {
      const [{ pid }] = await query('SELECT pg_backend_pid() AS pid');
      await library.observe(`SELECT pg_terminate_backend(${Number(pid)})`);
      await eventually(() => hasEnded);
    });
    expect(await codesOf(call)).toEqual(['ERR_TRANSACTION_ROLLED_BACK', '57P01']);
  },
  ONE,
);

scenario('the handle takes a query config', async ({ db, tx }) => {
  const config = { name: 'echo', text: 'SELECT $1::text', values: ["it's"], rowMode: 'array' as const };
  expect((await tx(() => db.current().query(config))).rows).toEqual([["it's"]]);
  await expect(tx(() => db.current().query({ text: 'COMMIT' }))).rejects.toThrow("COMMIT can't be sent");
});

scenario("a write whose client-side query_timeout is caught doesn't commit", async ({ db, tx, rows }) => {
  const slowWrite = { text: "INSERT INTO notes SELECT 'a' FROM pg_sleep(0.1)", query_timeout: 10 };
  const call = tx(() => db.current().query(slowWrite).catch(ignore));
  await expect(call).rejects.toMatchObject({ cause: { message: 'Query read timeout' } });
  expect(await rows()).toEqual([]);
});

scenario('a COMMIT that is cancelled from outside is unknown', async ({ tx, query }) => {
  // A held cursor's query is run by COMMIT.
  const cancelled =
    'DECLARE held CURSOR WITH HOLD FOR SELECT pg_cancel_backend(pg_backend_pid()), pg_sleep(5)';
  expect(await codesOf(tx(() => query(cancelled)))).toEqual(['ERR_COMMIT_UNKNOWN', '57014']);
});

scenario(
  'a connection whose COMMIT meets the idle timeout is not used again',
  async ({ library, tx, query }) => {
    const releases: unknown[] = [];
    library.pool.on('release', (isBroken) => releases.push(isBroken));
    const call = codesOf(
      tx(async () => {
        const [{ pid }] = await query('SELECT pg_backend_pid() AS pid');
        await query('SET LOCAL idle_in_transaction_session_timeout = 100');
        library.network.holdBack('replies');
        const backend = `SELECT 1 FROM pg_stat_activity WHERE pid = ${Number(pid)}`;
        await eventually(async () => (await library.observe(backend)).length === 0);
        void flush().then(() => library.network.letThrough());
      }),
    );
    expect([await call, releases]).toEqual([expect.arrayContaining(['25P03']), [true]]);
  },
  ONE,
);

scenario(
  'a deadline cancels the running statement, and keeps the connection',
  async ({ library, tx, query }) => {
    const client = await onlyClientOf(library.pool);
    const call = tx(() => within(deadline(50), () => tx(() => query('SELECT pg_sleep(600)'))));
    expect(await codesOf(call)).toEqual(['ERR_DEADLINE']);
    expect((await onlyClientOf(library.pool)) === client).toBe(true);
  },
  ONE,
);

scenario('a body that catches a cancelled statement still fails with the deadline', async ({ tx, query }) => {
  const call = within(deadline(50), () => tx(() => query('SELECT pg_sleep(600)').catch(ignore)));
  expect(await codesOf(call)).toEqual(['ERR_DEADLINE']);
});

scenario(
  "a cancel that comes too late never hits the connection's next user",
  async ({ tx, query }) => {
    for (let round = 0; round < 10; round++) {
      const controller = new AbortController();
      const body = () => Promise.all([query('SELECT 1'), Promise.resolve(controller.abort(boom))]);
      await expect(within(abortOn(controller.signal), () => tx(body))).rejects.toBe(boom);
      await query('SELECT pg_sleep(0.005)');
    }
  },
  ONE,
);

scenario(
  'on an old pg, a query config can be used outside and then inside, or have getters',
  async ({ library }) => {
    const { Pool: OldPool } = jest.requireActual<{ Pool: typeof Pool }>('pg-oldest');
    const pool = new OldPool({ connectionString: library.network.url });
    const db = new Transactions(pgDriver(pool));
    const config = { name: 'echo', text: 'SELECT $1::text AS said' };
    const echo = async (text: string) => (await db.current().query(config, [text])).rows[0].said;
    const said = [await echo('a'), await within(db.transaction(), () => Promise.all([echo('b'), echo('c')]))];
    class Template {
      readonly #text = 'SELECT 1 AS one';
      get text() {
        return this.#text;
      }
    }
    const answer = within(db.transaction(), (handle) => handle.query(new Template()));
    const { rows } = await answer.finally(() => pool.end());
    expect([said, rows]).toEqual([['a', ['b', 'c']], [{ one: 1 }]]);
  },
);

test('it takes only a pool', () => {
  for (const notPool of [undefined, 'postgres://', new Client()]) {
    expect(() => pgDriver(notPool as never)).toThrow('pgDriver: expected a pg Pool');
  }
});
