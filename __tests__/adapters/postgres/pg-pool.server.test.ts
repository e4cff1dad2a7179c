/** What is pg's own in a routed pool. The rest is in pool/bare-pool.server.test.ts. */
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { connect, createServer, type AddressInfo } from 'node:net';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { TLSSocket } from 'node:tls';
import { ContextVar, deadline, detached, within } from 'context-decorators';
import { pgDriver } from 'context-decorators/postgres';
import { PoolExhaustedError, Transactions } from 'context-decorators/transactions';
import { Client, Pool, Query, type PoolClient, type PoolConfig } from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { routerOf } from '../../../src/transactions/router.js';
import { gate } from '../../support/gate.js';
import { eventually } from '../../support/servers.js';
import { sized } from '../../support/size.js';
import { contractOf, messagesOf } from '../../transactions/contract/harness.js';
import { postgresql } from '../../transactions/support/databases.js';
import { boom, codesOf, fail, failureOf, ignore, type Row } from '../../transactions/support/fixture.js';
import { pgPool } from '../pools.js';

const { scenario } = contractOf({
  database: postgresql,
  connect(url, size) {
    const { driver, isIdle, close } = pgPool(url, size);
    return {
      driver: driver(),
      insert: (handle, id) => (handle as Pool).query('INSERT INTO notes VALUES ($1)', [id]),
      query: async (handle, sql) => (await (handle as Pool).query<Row>(sql)).rows,
      isIdle,
      close,
    };
  },
});

const poolOf = ({ library }: { library: { driver: { handle: unknown } } }) => library.driver.handle as Pool;
const SERIES = 'SELECT n FROM generate_series(1, $1::int) AS n';

async function borrowing<R>(pool: Pool, use: (client: PoolClient) => Promise<R>) {
  const client = await pool.connect();
  return await use(client).finally(() => client.release());
}

/** Runs `body` with a pool and a `Transactions` of its own. */
async function withPool(
  config: PoolConfig,
  body: (pool: Pool, db: Transactions<Pick<Pool, 'query'>>) => Promise<void>,
) {
  const pool = new Pool(config);
  await body(pool, new Transactions(pgDriver(pool))).finally(() => pool.end());
}

describe('inside a transaction', () => {
  scenario('each form of callback joins, and runs in the transaction', async (fixture) => {
    const { db, tx, rows } = fixture;
    const pool = poolOf(fixture);
    const sql = (id: string) => `INSERT INTO notes VALUES ('${id}')`;
    type Done = (error: unknown) => void;
    const forms: ((done: Done) => unknown)[] = [
      (done) => pool.query(sql('a'), done),
      (done) => pool.query('INSERT INTO notes VALUES ($1)', ['b'], done),
      (done) => (db.current() as Pool).query({ text: sql('c'), callback: done } as never),
      (done) => (db.current() as Pool).query(new Query(sql('d'))).on('end', () => done(undefined)),
      (done) => pool.query(new Query(sql('e')) as never, done),
      (done) =>
        pool.connect((_error, client, release) =>
          client?.query(sql('f'), (error) => (release(), done(error))),
        ),
    ];
    const seen: unknown[] = [];
    const call = tx(async () => {
      for (const form of forms)
        await new Promise((resolve) => form((error) => resolve(seen.push(error ?? db.isActive))));
      expect((await pool.query('SELECT id FROM notes')).rowCount).toBe(forms.length);
      await new Promise((_resolve, reject) => pool.query(sql('a'), reject));
    });
    await expect(call).rejects.toMatchObject({ code: '23505' });
    expect([seen, await rows()]).toEqual([forms.map(() => true), []]);
  });

  scenario("a proxy's connect() lends a Client", async ({ db, tx, rows }) => {
    const proxy = db.proxy((handle) => handle as Pool);
    const use = async (client: PoolClient) => {
      await client.query(`INSERT INTO notes VALUES (${client.escapeLiteral("it's")})`);
      expect(client).toBeInstanceOf(Client);
    };
    await expect(tx(() => borrowing(proxy, use).then(fail))).rejects.toBe(boom);
    expect(await rows()).toEqual([]);
  });

  scenario("a borrower's end() leaves the transaction open, and release() may follow it", async (fixture) => {
    await fixture.tx(async () => {
      await borrowing(poolOf(fixture), (client) => (client as unknown as Client).end());
      await fixture.write('kept');
    });
    expect(await fixture.rows()).toEqual(['kept']);
  });

  scenario(
    'cursors take turns with other statements and savepoints',
    async ({ db, tx, savepoint, write, rows }) => {
      await tx(async () => {
        const open = (sql: string, values?: unknown[]) =>
          (db.current() as Pool).query(new Cursor(sql, values, { rowMode: 'array' }));
        const [series, written] = [
          open(SERIES, [3]),
          open("INSERT INTO notes VALUES ('a'), ('b') RETURNING id"),
        ];
        const ended = once(series, 'end');
        expect([await series.read(2), await written.read(1)]).toEqual([[[1], [2]], [['a']]]);
        await write('between');
        expect([await savepoint(() => series.read(2)), await series.read(2)]).toEqual([[[3]], []]);
        let lost!: Cursor;
        await savepoint(() => (lost = open(SERIES, [3])).read(1).then(fail)).catch(ignore);
        await Promise.all([ended, series.close(), written.close(), lost.close()]);
        expect((await (db.current() as Pool).query('SELECT name FROM pg_cursors')).rows).toEqual([]);
      });
      expect(await rows()).toEqual(['a', 'b', 'between']);
    },
  );

  scenario('a cursor fails as its statement does, and is refused after the end', async ({ db, tx }) => {
    const open = (sql: string) => (db.current() as Pool).query(new Cursor(sql));
    expect(await codesOf(tx(() => open('SELECT nothing').read(1)))).toEqual(['42703']);
    expect(await messagesOf(tx(() => open('COMMIT').read(1)))).toContain("can't be sent");
    const { late } = await tx(() => ({ late: open('SELECT 1') }));
    expect(await codesOf(late.read(1))).toEqual(['ERR_TRANSACTION_ENDED']);
    await late.close();
  });

  scenario('a stream reads only a little ahead of its consumer', async (fixture) => {
    const count = sized(5000, 1_000_000);
    await fixture.tx(() =>
      borrowing(poolOf(fixture), async (client) => {
        const stream = client.query(new QueryStream(SERIES, [count], { batchSize: 500 }));
        let [fetched, consumed, lead] = [0, 0, 0];
        (stream.cursor as Cursor).on('row', () => fetched++);
        for await (const { n } of stream as AsyncIterable<{ n: number }>) {
          lead = Math.max(lead, fetched - (consumed = n));
          if (n % 1000 === 0) await fixture.savepoint(() => fixture.query('SELECT 1'));
        }
        expect(consumed).toBe(count);
        expect(lead).toBeLessThanOrEqual(1500);
      }),
    );
  });

  scenario('COPY joins, and waits for a savepoint that fails beside it', async (fixture) => {
    const { tx, savepoint, write, rows } = fixture;
    const pool = poolOf(fixture);
    const copy = (id: string) =>
      borrowing(pool, (client) =>
        pipeline(Readable.from([`${id}\n`]), client.query(copyFrom('COPY notes FROM STDIN'))),
      );
    await expect(tx(() => copy('undone').then(fail))).rejects.toBe(boom);
    const copied = await tx(async () => {
      await Promise.all([
        savepoint(() => write('beside').then(fail)).catch(ignore),
        copy('kept'),
        write('queued'),
      ]);
      return await borrowing(pool, (client) =>
        text(client.query(copyTo('COPY (TABLE notes ORDER BY id) TO STDOUT'))),
      );
    });
    expect(await codesOf(tx(() => copy('kept')))).toEqual(['23505']);
    const late = await tx(() => pool.connect());
    const refused = pipeline(Readable.from(['late\n']), late.query(copyFrom('COPY notes FROM STDIN')));
    expect(await codesOf(refused)).toEqual(['ERR_TRANSACTION_ENDED']);
    expect([copied, await rows()]).toEqual(['kept\nqueued\n', ['kept', 'queued']]);
  });

  scenario(
    'a COPY that is abandoned, or fed by a statement behind it, fails in bounded time',
    async ({ db, tx, rows }) => {
      const handle = () => db.current() as Pool;
      const copy = () => handle().query(copyFrom('COPY notes FROM STDIN'));
      const abandon = () => void copy().on('error', ignore).write('half\n');
      await expect(tx(abandon)).rejects.toThrow('nobody awaited');
      async function* fromQuery() {
        yield `${(await handle().query<Row>('SELECT 1 AS n')).rows.length}\n`;
      }
      const stalled = tx(() => {
        const target = copy();
        return pipeline(fromQuery(), target);
      });
      expect(await messagesOf(stalled)).toContain('A COPY has stalled');
      expect(await rows()).toEqual([]);
    },
    { maxWaitMs: 200 },
  );

  scenario(
    'a script is read as the server reads it with standard_conforming_strings off',
    async ({ observer }) => {
      const config = {
        connectionString: observer.url,
        max: 1,
        options: '-c standard_conforming_strings=off',
      };
      for (const isOlder of [false, true]) {
        const pool = new Pool(config);
        if (isOlder) await pool.query('SELECT 1');
        await within(new Transactions(pgDriver(pool)).transaction(), async () => {
          await expect(pool.query(String.raw`SELECT 'it\'s'; COMMIT`)).rejects.toThrow(
            "COMMIT can't be sent",
          );
          await pool.query(String.raw`SELECT 'it\'s; commit'`);
          await pool.query('SET LOCAL standard_conforming_strings = on');
          await expect(pool.query(String.raw`SELECT 'C:\'; COMMIT`)).rejects.toThrow("COMMIT can't be sent");
        });
        await pool.end();
      }
    },
  );
});

describe("a local setting in a library's nested transaction", () => {
  const SHOW = `SELECT concat_ws(' ', current_setting('app.who'), current_setting('timezone'), current_setting('role')) AS shown`;

  scenario('is put back at each level, however it is written', async ({ library, tx, savepoint, query }) => {
    const pool = poolOf({ library });
    const own = <R>(body: () => Promise<R>) => routerOf(library.driver)?.transaction(body);
    const shown: unknown[] = [];
    const show = async () => void shown.push((await query(SHOW))[0].shown);
    await tx(async () => {
      await query("SET LOCAL app.who = 'outer'; SET LOCAL TIME ZONE 'UTC'");
      await own(async () => {
        await query('SAVEPOINT raw; SELECT 1').then(() => query(`set /* c */ local "App"."who" to 'lost'`));
        await query('ROLLBACK TO raw');
        await pool.query('SELECT pg_catalog.SET_CONFIG($2::text, $1, $3)', ['middle', 'app.who', true]);
        await own(() =>
          savepoint(() =>
            query("SET LOCAL TIME ZONE 'Japan'; SET LOCAL app.who = 'inner'; SET LOCAL ROLE pg_monitor"),
          ).then(show),
        );
        await show();
      });
      await show();
      await savepoint(() => query("SET LOCAL app.who = 'ours'"));
      await show();
    });
    expect(shown).toEqual(['inner Japan pg_monitor', 'middle UTC none', 'outer UTC none', 'ours UTC none']);
  });

  scenario(
    "is refused if the statement doesn't name it, but not in a string",
    async ({ library, tx, query }) => {
      const hidden = [
        "SELECT set_config('app.' || 'who', 'x', true)",
        "DO $$ BEGIN PERFORM set_config('app.who', 'x', true); END $$",
      ];
      await tx(async () => {
        await routerOf(library.driver)?.transaction(async () => {
          for (const sql of hidden) await expect(query(sql)).rejects.toThrow("doesn't name it");
          await query("SELECT 'set_config(name, 1, true); SET LOCAL ;'");
        });
        for (const sql of hidden) await query(sql);
      });
    },
  );
});

describe('outside a transaction', () => {
  scenario('a routed pool does what a plain one does', async ({ observer }) => {
    async function logOf(pool: Pool) {
      const log: unknown[] = [];
      const counts = () => [pool.totalCount, pool.idleCount, pool.waitingCount].join();
      for (const event of ['connect', 'acquire', 'release', 'remove'] as const)
        pool.on(event, () => log.push(`${event} ${counts()}`));
      const client = await pool.connect();
      const waiting = new Promise((resolve) =>
        log.push(pool.query('SELECT 1 AS n', (...args) => resolve([args[0], args[1].rows]))),
      );
      log.push(
        counts(),
        client instanceof Client,
        (await client.query('BEGIN; LISTEN news; COMMIT')) instanceof Array,
      );
      client.release();
      log.push(await waiting, await failureOf((async () => client.release())()));
      const removed = once(pool, 'remove');
      log.push(String(await failureOf(pool.query('SELECT nothing'))), (await removed).length);
      await pool.end();
      return [
        ...log,
        await failureOf(pool.query('SELECT 1')),
        await failureOf(pool.connect()),
        await failureOf(pool.end()),
      ];
    }
    const [plain, routed] = [0, 1].map(() => new Pool({ connectionString: observer.url, max: 1 }));
    pgDriver(routed);
    expect(await logOf(routed)).toEqual(await logOf(plain));
    expect(Object.hasOwn(plain, 'query')).toBe(false);
  });

  scenario(
    "a stream's events run in its sender's context, on a connection that a transaction opened",
    async (fixture) => {
      const { tx, independent, write, rows } = fixture;
      const pool = poolOf(fixture);
      const job = new ContextVar<string>('job');
      const [isOpen, isDone] = [gate(), gate()];
      const seen: unknown[] = [];
      pool.on('connect', () => seen.push(job.peek()));
      const opener = within(job.provide('opener'), () =>
        tx(() =>
          independent(ignore)
            .then(() => (isOpen.open(), isDone))
            .then(fail),
        ),
      );
      await isOpen;
      const writes: Promise<void>[] = [];
      const client = await pool.connect();
      for (const stream of [new QueryStream('SELECT 1'), copyTo('COPY (SELECT 1) TO STDOUT')] as (Readable &
        QueryStream)[]) {
        within(job.provide('sender'), () => void client.query(stream));
        await once(
          stream.on('data', () => (seen.push(job.peek()), writes.push(write(`saved ${writes.length}`)))),
          'end',
        );
      }
      client.release();
      await Promise.all(writes);
      isDone.open();
      await expect(opener).rejects.toBe(boom);
      expect([seen, await rows()]).toEqual([
        [undefined, undefined, 'sender', 'sender'],
        ['saved 0', 'saved 1'],
      ]);
    },
    { poolSize: 2 },
  );

  scenario('a broken idle connection is logged, unless the user listens', ({ observer }) =>
    withPool({ connectionString: observer.url }, async (pool) => {
      const logged = jest.spyOn(console, 'error').mockImplementation(ignore);
      const breakOne = async () => {
        const { rows } = await pool.query<{ pid: number }>('SELECT pg_backend_pid() AS pid');
        await observer.observe(`SELECT pg_terminate_backend(${rows[0].pid})`);
        await eventually(() => pool.totalCount === 0);
      };
      await breakOne();
      pool.on('error', ignore);
      await breakOne();
      const { calls } = logged.mock;
      logged.mockRestore();
      expect(calls).toEqual([
        [expect.stringContaining('idle connection'), expect.objectContaining({ code: '57P01' })],
      ]);
    }),
  );

  scenario(
    "the pool's own timeout is PoolExhaustedError for a transaction, and as it was for a query",
    ({ observer }) =>
      withPool({ connectionString: observer.url, max: 1 }, (pool, db) =>
        within(db.transaction(), async () => {
          pool.options.connectionTimeoutMillis = 20;
          await expect(detached(() => within(db.transaction(), ignore))).rejects.toThrow(PoolExhaustedError);
          await expect(detached(() => pool.query('SELECT 1'))).rejects.toThrow(/^timeout exceeded/);
        }),
      ),
  );
});

describe('a deadline', () => {
  /** A proxy that speaks TLS to its clients, and drops whoever doesn't ask for that. */
  async function startTlsProxy(port: number) {
    const request =
      'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout - -days 1';
    const pem = execFileSync('openssl', request.split(' '), { stdio: 'pipe' });
    const server = createServer((socket) =>
      socket.on('error', ignore).once('data', (first: Buffer) => {
        if (first.length !== 8) return void socket.destroy();
        socket.write('S');
        const secure = new TLSSocket(socket, { isServer: true, key: pem, cert: pem });
        pipeline(secure, connect(port, '127.0.0.1'), secure).catch(ignore);
      }),
    );
    await once(server.listen(0, '127.0.0.1'), 'listening');
    return server;
  }

  for (const isPipelined of [false, true]) {
    scenario(
      `cancels over TLS and keeps the connection, with pipeline: ${isPipelined}`,
      async ({ observer }) => {
        const proxy = await startTlsProxy(observer.port as number);
        const url = Object.assign(new URL(observer.url), { port: (proxy.address() as AddressInfo).port });
        const config = {
          connectionString: url.href,
          ssl: { rejectUnauthorized: false },
          pipeline: isPipelined,
        };
        await withPool(config, async (pool, db) => {
          const pid = async () => (await pool.query<Row>('SELECT pg_backend_pid() AS pid')).rows;
          const before = await pid();
          const call = within(deadline(100), () =>
            within(db.transaction(), () => pool.query('SELECT pg_sleep(20)')),
          );
          expect([await codesOf(call), await pid()]).toEqual([['ERR_DEADLINE'], before]);
        }).finally(() => proxy.close());
      },
    );
  }
});

test('a pool that lacks an unpublished member is refused', () => {
  const pool = Object.assign(new Pool(), { newClient: undefined });
  expect(() => pgDriver(pool)).toThrow('this version of pg has no newClient');
});
