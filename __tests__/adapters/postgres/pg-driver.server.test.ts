import { lock, within } from 'context-decorators';
import { pgDriver } from 'context-decorators/postgres';
import { Client, Query, type Pool } from 'pg';
import { eventually } from '../../support/servers.js';
import { codesOf, fail, ignore } from '../../transactions/support/fixture.js';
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
    const body = () =>
      within(lock('a'), () => tx(() => query('SELECT 7').then(() => db.afterCommit(ignore))));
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

scenario('the handle refuses callbacks and submittables', async ({ db, tx }) => {
  const calls = [
    ['SELECT 1', ignore],
    ['SELECT 1', [], ignore],
    [{ text: 'SELECT 1', callback: ignore }],
    [new Query('SELECT 1')],
  ];
  for (const args of calls) {
    const call = tx(() => db.current().query(...(args as [string])));
    await expect(call).rejects.toThrow('takes no callback, cursor or stream');
  }
});

test('it takes only a pool', () => {
  for (const notPool of [undefined, 'postgres://', new Client()]) {
    expect(() => pgDriver(notPool as never)).toThrow('pgDriver: expected a pg Pool');
  }
});
