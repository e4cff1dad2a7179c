import { deadline, within } from 'context-decorators';
import { AfterCommitError, TransactionRolledBackError } from 'context-decorators/transactions';
import { once } from 'node:events';
import { gate } from '../../support/gate.js';
import { boom, codesOf, fail, failureOf, ignore, type Scenario } from '../support/fixture.js';

export function outcomes(scenario: Scenario) {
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
      within(db.transaction({ propagation: 'savepoint' }), (handle) => library.insert(handle, id));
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

  scenario('a duplicate key that is caught still fails the call', async ({ tx, write, rows }) => {
    const call = tx(async () => {
      await write('a');
      await write('a').catch(ignore);
      await write('b').catch(ignore);
    });
    expect(await codesOf(call)).toEqual(['ERR_TRANSACTION_ROLLED_BACK', '23505']);
    expect(await rows()).toEqual([]);
  });

  scenario('a failed statement that nobody awaited fails the call', async ({ tx, query, write, rows }) => {
    const call = tx(() => void tx(() => write('a').then(() => query('SELECT 1 / 0').catch(ignore))));
    expect(await codesOf(call)).toEqual(['ERR_TRANSACTION_ROLLED_BACK', '22012']);
    expect(await rows()).toEqual([]);
  });

  scenario('a failure that SQL of its own undid is no obstacle', async ({ tx, query, write, rows }) => {
    await tx(async () => {
      await write('a');
      await query('SAVEPOINT mine');
      await write('a').catch(() => query('ROLLBACK TO SAVEPOINT mine'));
    });
    expect(await rows()).toEqual(['a']);
  });

  scenario('a deferred constraint is a plain failure', async ({ db, tx, query, write, rows }) => {
    const hook = jest.fn();
    const call = tx(async () => {
      await write('a');
      await query('INSERT INTO deferred VALUES (1), (1)');
      await db.afterCommit(hook);
    });
    expect(await codesOf(call)).toEqual(['23505']);
    await tx(() => write('b'));
    expect(await rows()).toEqual(['b']);
    expect(hook).not.toHaveBeenCalled();
  });

  scenario('a deadline that passes between two writes leaves no rows', async ({ tx, write, rows }) => {
    await tx(ignore);
    const call = within(deadline(300), (signal) =>
      tx(async () => {
        await write('a');
        if (!signal.aborted) await once(signal, 'abort');
        await write('b');
      }),
    );
    expect(await codesOf(call)).toEqual(['ERR_DEADLINE']);
    expect(await rows()).toEqual([]);
  });

  for (const propagation of ['join', 'savepoint'] as const) {
    scenario(
      `a deadline around an inner call (${propagation}) keeps none of its rows`,
      async ({ tx, write, rows }) => {
        const call = tx(() =>
          within(deadline(20), (signal) =>
            tx(
              async () => {
                await write('a');
                if (!signal.aborted) await once(signal, 'abort');
              },
              { propagation },
            ),
          ),
        );
        expect(await codesOf(call)).toEqual(['ERR_DEADLINE']);
        expect(await rows()).toEqual([]);
      },
    );
  }

  scenario("BEGIN, COMMIT and ROLLBACK don't get through the handle", async ({ tx, query, write, rows }) => {
    const statements = ['BEGIN', ' commit;', 'END', 'ROLLBACK', 'abort', '-- done\n/* a */ /* b\n*/COMMIT'];
    const call = tx(async () => {
      await write('a');
      for (const sql of statements) {
        const error = await failureOf(query(sql));
        expect(String((error.cause as Error | undefined) ?? error)).toMatch(
          /^TypeError: \w+ can't be sent through/,
        );
      }
      expect(await query('/* commit */ SELECT 1 AS commit')).toEqual([{ commit: 1 }]);
      fail();
    });
    await expect(call).rejects.toBe(boom);
    expect(await rows()).toEqual([]);
  });

  scenario('the isolation is the one asked for, and only for that transaction', async ({ tx, query }) => {
    const show = async () => (await query('SHOW transaction_isolation'))[0].transaction_isolation;
    for (const isolation of ['read committed', 'repeatable read', 'serializable'] as const) {
      expect(await tx(show, { isolation })).toBe(isolation);
    }
    expect(await tx(show)).toBe('read committed');
  });

  scenario('hooks run in order after the outermost commit, outside it', async (fixture) => {
    const { db, library, tx, savepoint, write, rows } = fixture;
    const log: unknown[] = [];
    await tx(async () => {
      await write('a');
      await tx(() => db.afterCommit(async () => log.push(await rows())));
      await savepoint(() => db.afterCommit(() => log.push(db.current() === library.driver.handle)));
      await db.afterCommit(() => tx(() => write('b')));
      log.push('body ends');
    });
    expect(log).toEqual(['body ends', ['a'], true]);
    expect(await rows()).toEqual(['a', 'b']);
  });

  scenario('hooks are dropped with the work that added them', async ({ db, tx, savepoint }) => {
    const log: string[] = [];
    const hook = (name: string) => db.afterCommit(() => log.push(name));
    await tx(() => hook('thrown').then(fail)).catch(ignore);
    await tx(() => hook('rollbackIf'), { rollbackIf: () => true });
    await tx(async () => {
      await savepoint(() => savepoint(() => hook('savepoint')).then(fail)).catch(ignore);
      await hook('kept');
    });
    expect(log).toEqual(['kept']);
  });

  scenario('a hook that throws gives an error that says it committed', async ({ db, tx, write, rows }) => {
    const error = await failureOf(
      tx(async () => {
        await write('a');
        await db.afterCommit(fail);
        await db.afterCommit(() => write('b'));
        await db.afterCommit(() => Promise.reject('second'));
        return 7;
      }),
    );
    expect(error).toBeInstanceOf(AfterCommitError);
    expect(error).toMatchObject({ errors: [boom, 'second'], cause: boom, result: 7 });
    expect(error.message).toContain('committed');
    expect(await rows()).toEqual(['a', 'b']);
  });

  scenario('a joined call commits and rolls back with its caller', async ({ tx, write, rows }) => {
    await tx(() => tx(() => write('a')));
    await expect(tx(() => tx(() => write('b')).then(fail))).rejects.toBe(boom);
    expect(await rows()).toEqual(['a']);
  });

  scenario("catching a joined call's error doesn't save the transaction", async ({ tx, write, rows }) => {
    const error = await failureOf(
      tx(async () => {
        await tx(() => write('half').then(fail)).catch(ignore);
        await write('a');
      }),
    );
    expect(error).toBeInstanceOf(TransactionRolledBackError);
    expect(error.cause).toBe(boom);
    expect(await rows()).toEqual([]);
  });

  scenario('rollbackIf in a joined call dooms the transaction', async ({ tx, write, rows }) => {
    const options = { rollbackIf: (result: unknown) => result === 'no' };
    const inner = () => tx(() => write('a').then(() => 'no'), options);
    await expect(tx(inner)).rejects.toThrow('rollbackIf asked for it in a joined call');
    expect(await tx(inner, options)).toBe('no');
    await expect(tx(() => tx(() => write('a'), { rollbackIf: fail }).catch(ignore))).rejects.toMatchObject({
      cause: boom,
    });
    expect(await rows()).toEqual([]);
  });

  scenario("a call can't take part in a transaction of weaker isolation", async ({ tx }) => {
    const body = jest.fn();
    for (const propagation of ['join', 'savepoint'] as const) {
      await expect(tx(() => tx(body, { propagation, isolation: 'serializable' }))).rejects.toThrow(
        'needs serializable, but the enclosing transaction is read committed',
      );
    }
    expect(body).not.toHaveBeenCalled();
    await tx(() => tx(body, { isolation: 'repeatable read' }), { isolation: 'serializable' });
    expect(body).toHaveBeenCalledTimes(1);
  });

  scenario('overlapping calls each have their own transaction', async ({ tx, write, rows }) => {
    const start = gate();
    const calls = ['a', 'b', 'c', 'd', 'e', 'f'].map((id, index) =>
      tx(() => start.then(() => write(id)).then(index % 2 ? fail : ignore)),
    );
    start.open();
    await Promise.allSettled(calls);
    expect(await rows()).toEqual(['a', 'c', 'e']);
  });
}
