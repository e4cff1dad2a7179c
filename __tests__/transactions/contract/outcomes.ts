import { within } from 'context-decorators';
import { mayHaveCommitted } from 'context-decorators/transactions';
import { boom, fail, failureOf } from '../support/fixture.js';
import { messagesOf, type Contract } from './harness.js';

export function outcomes({ subject, scenario, scenarioIf, is, hasSql, hasSavepoints }: Contract) {
  scenario('a body that returns commits, and gives its result', async ({ tx, write, rows }) => {
    expect(await tx(() => write('a').then(() => 7))).toBe(7);
    expect(await rows()).toEqual(['a']);
  });

  scenario('a body that throws rolls back, whatever it throws', async ({ tx, write, rows }) => {
    for (const thrown of [boom, undefined]) {
      await expect(tx(() => write('a').then(() => Promise.reject(thrown)))).rejects.toBe(thrown);
    }
    expect(await rows()).toEqual([]);
  });

  scenario(
    'the value is the handle, and outside it is the plain one',
    async ({ db, library, write, rows }) => {
      expect(await within(db.transaction(), (handle) => handle === db.current())).toBe(true);
      expect(db.current() === library.driver.handle).toBe(true);
      await write('a');
      expect(await rows()).toEqual(['a']);
    },
  );

  scenario("a library's own promise or lazy builder may be the result", async ({ db, library, tx, rows }) => {
    const insert = (id: string) =>
      within(db.transaction({ propagation: hasSavepoints ? 'savepoint' : 'join' }), (handle) =>
        library.insert(handle, id),
      );
    await insert('a');
    await tx(() => insert('b'));
    await expect(tx(() => insert('c').then(fail))).rejects.toBe(boom);
    expect(await rows()).toEqual(['a', 'b']);
  });

  scenario('rollbackIf rolls back, and the value is returned', async ({ tx, write, rows }) => {
    const rollbackIf = async (result: unknown) => result === 'bad';
    for (const id of ['bad', 'good'])
      expect(await tx(() => write(id).then(() => id), { rollbackIf })).toBe(id);
    await expect(tx(() => write('unsure'), { rollbackIf: fail })).rejects.toBe(boom);
    expect(await rows()).toEqual(['good']);
  });

  scenario(
    'a transaction reads its own writes, also when its first statements are parallel',
    async (fixture) => {
      const { tx, write, has, rows } = fixture;
      const found = await tx(() => Promise.all(['a', 'b', 'c'].map(write)).then(() => has('b')));
      expect([found, await rows()]).toEqual([true, ['a', 'b', 'c']]);
    },
  );

  scenarioIf(!is('mysql'))('a refused COMMIT is a plain failure', async (fixture) => {
    const { db, observer, tx, query, write, rows } = fixture;
    const log: string[] = [];
    const error = await failureOf(
      tx(async () => {
        await write('a');
        await (observer.abortTransactions?.() ?? query('INSERT INTO deferred VALUES (1), (1)'));
        await db.afterCommit(() => log.push('committed'));
        db.afterRollback(() => log.push('rolled back'));
      }),
    );
    expect(mayHaveCommitted(error)).toBe(false);
    await write('b');
    await tx(() => write('c'));
    expect([log, await rows()]).toEqual([['rolled back'], ['b', 'c']]);
  });

  scenarioIf(hasSql)("what would end the transaction doesn't get through the handle", async (fixture) => {
    const { tx, query, write, rows } = fixture;
    const statements = [
      ...[
        ...(subject.isOnBarePool ? [] : ['BEGIN']),
        ' commit;',
        'ROLLBACK',
        '-- done\n/* a */ /* b\n*/COMMIT',
        ';COMMIT',
        "SELECT ';'; COMMIT",
      ],
      ...(is('mysql') ? ['# done\nCOMMIT', 'CREATE TABLE more (id int)', 'TRUNCATE accounts'] : ['END']),
      ...(is('postgresql') ? ['abort', '/* a /* b */ c */ COMMIT'] : []),
    ];
    const call = tx(async () => {
      await write('a');
      for (const sql of statements) expect(await messagesOf(query(sql))).toContain("can't be sent through");
      expect(await query("/* commit */ SELECT '; commit' AS text")).toEqual([{ text: '; commit' }]);
      fail();
    });
    await expect(call).rejects.toBe(boom);
    expect(await rows()).toEqual([]);
  });

  scenario('readOnly lets no write through, and holds only for that transaction', async (fixture) => {
    const { tx, write, has, rows } = fixture;
    await write('a');
    const reading = tx(() => has('a'), { readOnly: true });
    if (subject.lacks?.includes('readOnly')) expect(await messagesOf(reading)).toMatch(/read.?only/i);
    else expect(await reading).toBe(true);
    expect(await messagesOf(tx(() => write('b'), { readOnly: true }))).toMatch(/read.?only/i);
    await tx(() => write('c'));
    expect(await rows()).toEqual(['a', 'c']);
  });

  scenarioIf(is('postgresql'))(
    'the isolation is the one asked for, and only for that transaction',
    async ({ tx, query }) => {
      const show = async () =>
        (await query("SELECT current_setting('transaction_isolation') AS isolation"))[0].isolation;
      for (const isolation of ['read committed', 'repeatable read', 'serializable'] as const) {
        expect(await tx(show, { isolation })).toBe(isolation);
      }
      expect(await tx(show)).toBe('read committed');
    },
  );

  scenarioIf(is('mysql'))(
    'the isolation is the one asked for, and only for that transaction',
    async (fixture) => {
      const { library, tx, has } = fixture;
      const seesNewRow = (id: string) => async () => {
        await has(id);
        await library.observe(`INSERT INTO notes VALUES ('${id}')`);
        return has(id);
      };
      expect(await tx(seesNewRow('a'), { isolation: 'read committed' })).toBe(true);
      expect(await tx(seesNewRow('b'))).toBe(false);
    },
  );
}
