/** What a transaction reports on MySQL and MariaDB, also with settings that are not the default. */
import { lock, within } from 'context-decorators';
import { mysqlDriver } from 'context-decorators/mysql';
import { mayHaveCommitted, Transactions } from 'context-decorators/transactions';
import { createPool, type Pool, type PoolOptions } from 'mysql2/promise';
import { mysqlRules } from '../../../src/adapters/databases/mysql.js';
import { eventually, startMariaDb, startMysql, type MysqlServer } from '../../support/servers.js';
import { barrier } from '../../transactions/support/barrier.js';
import { boom, codesOf, fail, failureOf, ignore } from '../../transactions/support/fixture.js';
import type { Options, Row } from '../../transactions/support/fixture.js';
import { startNetwork } from '../../transactions/support/network.js';

const SCHEMA = `
  CREATE TABLE notes (id varchar(50) PRIMARY KEY);
  CREATE TABLE counters (id int PRIMARY KEY, n int);
  CREATE TABLE scratch (n int);
  CREATE TABLE journal (n int) ENGINE MyISAM;
  CREATE PROCEDURE commits_and_fails() BEGIN COMMIT; SIGNAL SQLSTATE '45000'; END;
  CREATE PROCEDURE begins_anew() BEGIN COMMIT; START TRANSACTION; END;
  CREATE PROCEDURE truncates(OUT n int) BEGIN TRUNCATE scratch; SET n = 1; END;
  CREATE PROCEDURE fails() SIGNAL SQLSTATE '45000';
  CREATE PROCEDURE adds(row_id int) UPDATE counters SET n = n + 1 WHERE id = row_id;
  CREATE PROCEDURE commits_and_adds(how text) BEGIN
    IF how = 'COMMIT' THEN COMMIT; START TRANSACTION; ELSE TRUNCATE scratch; SET autocommit = 0; END IF;
    CALL adds(1); CALL adds(2);
  END;
  CREATE USER app@localhost; GRANT SELECT, INSERT ON test.* TO app@localhost`;

describe.each([
  ['MySQL', startMysql],
  ['MariaDB', startMariaDb],
])('%s', (name, start) => {
  let server: MysqlServer;
  let admin: Pool;
  const pools: Pool[] = [];
  const observe = async (sql: string) => (await admin.query(sql))[0] as Row[];
  const rows = async () => (await observe('SELECT id FROM notes ORDER BY id')).map(({ id }) => id);

  beforeAll(async () => {
    server = await start({ 'innodb-rollback-on-timeout': 'ON' });
    admin = createPool({ uri: server.url, multipleStatements: true });
    await observe(SCHEMA);
  }, 120_000);
  beforeEach(() =>
    observe('DELETE FROM notes; DELETE FROM journal; REPLACE INTO counters VALUES (1, 0), (2, 0)'),
  );
  afterEach(() => Promise.allSettled(pools.splice(0).map((pool) => pool.end())));
  afterAll(() => admin.end().finally(() => server.stop()));

  /** @param setUp Runs on each new connection. */
  function connect(setUp?: string, options?: PoolOptions, maxWaitMs?: number) {
    const pool = createPool({ uri: server.url, multipleStatements: true, ...options });
    pools.push(pool);
    if (setUp) pool.pool.on('connection', (connection) => connection.query(setUp, ignore));
    const db = new Transactions(mysqlDriver(pool), { maxWaitMs });
    const query = async (sql: string, values?: unknown[]) =>
      (await db.current().query(sql, values))[0] as Row[];
    return {
      pool,
      query,
      write: (id: string) => query('INSERT INTO notes VALUES (?)', [id]),
      count: async () => (await query('SELECT n FROM counters WHERE id = 1'))[0].n as number,
      tx: <R>(body: () => Promise<R>, options?: Options) =>
        within(db.transaction({ ...options }), body) as Promise<R>,
    };
  }

  test.each([
    'CALL commits_and_fails()',
    'CALL begins_anew()',
    'CALL truncates(@n); SELECT @n',
    "PREPARE s FROM 'ANALYZE TABLE scratch'; EXECUTE s",
    "SET sql_mode = 'NO_BACKSLASH_ESCAPES'; SELECT 'C:\\'; COMMIT",
    ...(name === 'MariaDB'
      ? ["EXECUTE IMMEDIATE 'COMMIT'", 'SET STATEMENT max_statement_time = 9 FOR COMMIT']
      : []),
  ])('after %s it may have committed, and nothing more is written', async (sql) => {
    const { tx, query, write } = connect();
    const call = tx(async () => {
      await write('before');
      await query(sql).catch(ignore);
      await write('after').catch(ignore);
      fail();
    });
    expect(mayHaveCommitted(await failureOf(call))).toBe(true);
    expect(await rows()).toEqual(['before']);
  });

  test('a procedure that only fails is a failed statement, and one that loses a deadlock is retried', async () => {
    const { tx, query, write } = connect();
    await tx(() =>
      write('a').then(() => expect(query('CALL fails()')).rejects.toMatchObject({ errno: 1644 })),
    );
    expect(await rows()).toEqual(['a']);

    const bothHoldOne = barrier(2);
    let runs = 0;
    const addToBoth = async (first: number) => {
      await query('CALL adds(?)', [first]);
      if (++runs <= 2) await bothHoldOne();
      await query('CALL adds(?)', [3 - first]);
    };
    await Promise.all([1, 2].map((first) => tx(() => addToBoth(first), { retries: 3 })));
    expect(await observe('SELECT n FROM counters')).toEqual([{ n: 2 }, { n: 2 }]);
  });

  test.each(['COMMIT', 'TRUNCATE'])(
    'a procedure that commits by %s and then loses a deadlock is not retried',
    async (how) => {
      const { tx, query, write } = connect();
      const rival = await admin.getConnection();
      // The server picks the transaction that has written less as the loser.
      await rival.query('BEGIN; INSERT INTO counters VALUES (3, 0), (4, 0), (5, 0); CALL adds(2)');
      let runs = 0;
      const body = () => write(`run ${++runs}`).then(() => query('CALL commits_and_adds(?)', [how]));
      const outcome = tx(body, { retries: 1 }).catch((error: unknown) => error);
      const dirtyRead =
        'SET TRANSACTION ISOLATION LEVEL READ UNCOMMITTED; SELECT n FROM counters WHERE id = 1';
      await eventually(async () => (await observe(dirtyRead)).flat().some(({ n }) => n === 1));
      await rival.query('CALL adds(1); ROLLBACK').finally(() => rival.release());
      expect(await outcome).toMatchObject({ code: 'ERR_COMMIT_UNKNOWN', cause: { errno: 1213 } });
      expect(await rows()).toEqual(['run 1']);
    },
  );

  describe('a write to a MyISAM table', () => {
    const JOURNAL = 'INSERT INTO journal VALUES (1)';

    test('may have committed after a rollback, also of a savepoint', async () => {
      const { tx, query } = connect();
      const undone = () => query(JOURNAL).then(fail);
      expect(mayHaveCommitted(await failureOf(tx(undone)))).toBe(true);
      const call = tx(() => tx(undone, { propagation: 'savepoint' }).catch(ignore));
      expect(mayHaveCommitted(await failureOf(call))).toBe(true);
    });

    test('is not repeated by a retry', async () => {
      const { tx, query } = connect();
      const bothHoldOne = barrier(2);
      const addToBoth = async (first: number) => {
        await query(`${JOURNAL}; UPDATE counters SET n = n + 1 WHERE id = ${first}`);
        await bothHoldOne();
        await query(`UPDATE counters SET n = n + 1 WHERE id = ${3 - first}`);
      };
      const outcomes = [1, 2].map((first) =>
        tx(() => addToBoth(first), { retries: 1 }).catch(mayHaveCommitted),
      );
      expect((await Promise.all(outcomes)).sort()).toEqual([true, undefined]);
      expect(await observe('SELECT n FROM journal')).toHaveLength(2);
    });

    test('is not what another warning at ROLLBACK means', async () => {
      const { tx, query } = connect();
      await expect(tx(() => query('CREATE TEMPORARY TABLE own (n int)').then(fail))).rejects.toBe(boom);
    });
  });

  test('with autocommit = 0, a caught lock timeout that rolled back lets nothing commit', async () => {
    const { tx, query, write } = connect('SET autocommit = 0, innodb_lock_wait_timeout = 1');
    const holder = await admin.getConnection();
    await holder.query('BEGIN; UPDATE counters SET n = 1');
    const call = tx(async () => {
      await write('first');
      await query('UPDATE counters SET n = 2').catch(ignore);
      await write('second').catch(ignore);
    });
    const codes = await codesOf(call).finally(() => holder.query('ROLLBACK').finally(() => holder.release()));
    expect(codes).toEqual(['ERR_TRANSACTION_ROLLED_BACK', 'ER_LOCK_WAIT_TIMEOUT']);
    expect(await rows()).toEqual([]);
  });

  test("a script is read with the session's own rule for backslashes", async () => {
    const plain = connect("SET sql_mode = 'NO_BACKSLASH_ESCAPES'");
    const call = plain.tx(() => plain.write('undone').then(() => plain.query("SELECT 'C:\\'; COMMIT")));
    await expect(call).rejects.toThrow("COMMIT can't be sent");
    await plain.tx(() => plain.query("INSERT INTO notes VALUES ('C:\\'), ('; COMMIT ')"));
    const escaping = connect();
    await escaping.tx(() => escaping.query("INSERT INTO notes VALUES ('it\\'s; COMMIT; it\\'s')"));
    expect((await rows()).sort()).toEqual(['; COMMIT ', 'C:\\', "it's; COMMIT; it's"]);
  });

  test('statements that only look like transaction control run', async () => {
    const { tx, query } = connect();
    await tx(() => query('SET @old.autocommit = 1'));
    expect(await tx(() => query('XA RECOVER'))).toEqual([]);
  });

  test("a joined call is held to the session's real isolation", async () => {
    const { tx, query, count } = connect('SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED', {
      connectionLimit: 1,
    });
    const joined = (isolation: Options['isolation']) => tx(() => tx(count, { isolation }));
    await expect(joined('repeatable read')).rejects.toThrow('the enclosing transaction is read committed');
    await query('SET SESSION TRANSACTION ISOLATION LEVEL SERIALIZABLE');
    expect(await joined('serializable')).toBe(0);
    await query('/* a comment */ SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ');
    await expect(joined('serializable')).rejects.toThrow('the enclosing transaction is repeatable read');
    await query(`SET ${name === 'MySQL' ? 'transaction' : 'tx'}_isolation = 'READ-COMMITTED'`);
    await expect(joined('repeatable read')).rejects.toThrow('the enclosing transaction is read committed');
  });

  test('a connection to a server that has become read-only is dropped', async () => {
    const { tx, query, write } = connect(undefined, {
      uri: server.url.replace('root', 'app'),
      connectionLimit: 1,
    });
    const sessionId = async () => (await tx(() => query('SELECT CONNECTION_ID() AS id')))[0].id;
    const first = await sessionId();
    await expect(tx(() => write('a').then(() => write('a')))).rejects.toMatchObject({ errno: 1062 });
    expect(await sessionId()).toBe(first);
    await observe('SET GLOBAL read_only = ON');
    const failure = await failureOf(tx(() => write('a'))).finally(() =>
      observe('SET GLOBAL read_only = OFF'),
    );
    expect(failure).toMatchObject({ errno: 1290 });
    const second = await sessionId();
    expect(second).not.toBe(first);
    // A server answers this by itself only if it was started read-only.
    const readOnlyMode = tx(() => query("SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = 1836"));
    await expect(readOnlyMode).rejects.toMatchObject({ errno: 1836 });
    expect(await sessionId()).not.toBe(second);
  });

  (name === 'MariaDB' ? test : ignore)(
    'a write to a row that changed since the snapshot is retried',
    async () => {
      const { tx, query, count } = connect('SET innodb_snapshot_isolation = ON');
      let runs = 0;
      const addOne = async () => {
        const n = await count();
        if (++runs === 1) await observe('UPDATE counters SET n = 10');
        await query('UPDATE counters SET n = ? WHERE id = 1', [n + 1]);
      };
      await tx(addOne, { retries: 1 });
      expect([runs, await count()]).toEqual([2, 11]);
    },
  );

  test('under a lock taken after the snapshot, a plain read is refused and a locking read is not', async () => {
    const { tx, query, count } = connect();
    const locked = <R>(body: () => Promise<R>) => within(lock('counter'), body);
    await expect(tx(() => count().then(() => locked(count)))).rejects.toThrow('snapshot');
    await tx(() => count().then(() => locked(() => query('SELECT n FROM counters FOR UPDATE'))));
    await tx(() => query('SELECT 1').then(() => locked(count)));
    await tx(() => count().then(() => locked(count)), { isolation: 'read committed' });
  });

  test.each([1, 2])('a slow COMMIT is awaited beyond maxWaitMs, on a pool of %i', async (connectionLimit) => {
    const { tx, query, count } = connect(undefined, { connectionLimit }, 200);
    const blocker = await admin.getConnection();
    const unblock = () => blocker.query('DO SLEEP(0.5)').then(() => blocker.query('UNLOCK TABLES'));
    await tx(async () => {
      await query('UPDATE counters SET n = 1');
      await blocker.query('FLUSH TABLES WITH READ LOCK');
      void unblock().finally(() => blocker.release());
    });
    expect(await count()).toBe(1);
  });

  test('a lock outlasts a COMMIT that was cut off, until the server has ended that transaction', async () => {
    const network = await startNetwork(server);
    const blocker = await admin.getConnection();
    try {
      const { tx, query, count } = connect(undefined, { uri: network.url });
      const addOne = (beforeCommit: () => unknown) =>
        within(lock('counter'), () =>
          tx(async () => {
            await query('UPDATE counters SET n = ?', [(await count()) + 1]);
            await beforeCommit();
          }),
        );
      const first = codesOf(addOne(() => blocker.query('FLUSH TABLES WITH READ LOCK')));
      const second = addOne(ignore);
      await eventually(async () => (await observe('SHOW PROCESSLIST')).some(({ Info }) => Info === 'COMMIT'));
      // The COMMIT goes on once the server is asked about it, or once the second call has read.
      network.cutWhen(
        (request) => void (/PROCESSLIST|UPDATE/.test(request) && blocker.query('UNLOCK TABLES')),
      );
      network.cutAll();
      expect(await first).toContain('ERR_COMMIT_UNKNOWN');
      await second;
      expect(await count()).toBe(2);
    } finally {
      await blocker.query('UNLOCK TABLES').finally(() => blocker.release());
      await network.close();
    }
  });

  test('a transaction whose COMMIT never arrived is ended, and only then reported as ended', async () => {
    const lost = await admin.getConnection();
    lost.on('error', ignore);
    await lost.query("BEGIN; INSERT INTO notes VALUES ('undone')");
    const hasEnded = await mysqlRules.identify?.((sql) => lost.query(sql), lost.threadId);
    const ask = () => hasEnded?.((sql) => admin.query(sql));
    expect(await ask()).toBe(false);
    await eventually(ask);
    await expect(lost.query('COMMIT')).rejects.toThrow();
    expect(await rows()).toEqual([]);
  });

  test("a 'new' transaction that waits for a row of the one around it fails with a DeadlockError", async () => {
    const { tx, query } = connect(undefined, {}, 1000);
    const add = () => query('UPDATE counters SET n = n + 1');
    const call = tx(() => add().then(() => tx(add, { propagation: 'new' })));
    expect(await codesOf(call)).toContain('ERR_DEADLOCK');
    expect(await observe('SELECT n FROM counters')).toEqual([{ n: 0 }, { n: 0 }]);
  });
});

test.each([
  ['SELECT n FROM t', 'reads'],
  ["/* a */ (SELECT n FROM t WHERE note = 'for update')", 'reads'],
  ['WITH w AS (SELECT n FROM t) SELECT n FROM w', 'reads'],
  ["SELECT n FROM t FOR UPDATE /* route='a' */", undefined],
  ['select n from t lock in share mode;', undefined],
  ['WITH w AS (SELECT n FROM t) DELETE FROM t', undefined],
  ['SELECT 1 FROM DUAL', undefined],
  ['INSERT INTO t SELECT n FROM t', undefined],
  ['CALL p()', 'reads'],
  ['/* a */ SET @n = `shop`.f (1)', 'reads'],
  ['SELECT LAST_INSERT_ID()', undefined],
  ['WITH w AS (SELECT n FROM t) SELECT n FROM w FOR UPDATE', 'reads'],
])('the use of the snapshot by %s is %s', (sql, use) => expect(mysqlRules.snapshotUse?.(sql)).toBe(use));
