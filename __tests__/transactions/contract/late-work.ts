import { detached } from 'context-decorators';
import { gate } from '../../support/gate.js';
import { boom, codesOf, fail, failureOf, ignore } from '../support/fixture.js';
import type { Contract } from './harness.js';

const ENDED = ['ERR_TRANSACTION_ENDED'];

/** Work that starts in one place, and runs when the test says so. */
function later() {
  const due = gate();
  let work: Promise<unknown>;
  return {
    schedule: (step: () => unknown) => void (work = due.then(step)),
    run: () => (due.open(), work),
  };
}

export function lateWork({ subject, scenario, scenarioIf, is, hasSavepoints }: Contract) {
  for (const [end, finish] of Object.entries({ commit: ignore, rollback: fail })) {
    scenario(`after a ${end}, db.current() and the handle refuse work`, async ({ db, library, tx, rows }) => {
      const [current, held] = [later(), later()];
      let handle: unknown;
      await tx(() => {
        handle = db.current();
        current.schedule(() => db.current());
        held.schedule(() => library.insert(handle, 'late'));
        finish();
      }).catch(ignore);
      await expect(current.run()).rejects.toThrow(/outlived its transaction.*detached\(\)/);
      if (subject.isOnBarePool && end === 'commit') {
        await held.run();
        return expect(await rows()).toEqual(['late']);
      }
      expect(await codesOf(held.run())).toEqual(ENDED);
      // A routed handle belongs to no one transaction.
      if (handle === db.current()) return expect(await rows()).toEqual([]);
      expect(await codesOf(library.insert(handle, 'outside'))).toEqual(ENDED);
      await tx(async () => expect(await codesOf(library.insert(handle, 'in another'))).toEqual(ENDED));
      expect(await rows()).toEqual([]);
    });
  }

  scenario("a branch can't write once its sibling has failed", async ({ db, library, tx, rows }) => {
    let sibling!: Promise<void>;
    const call = tx(() => {
      const handle = db.current();
      sibling = (async () => {
        for (let count = 0; count < 1000; count++) await library.insert(handle, `sibling ${count}`);
      })();
      return Promise.all([sibling, library.insert(handle, 'a').then(fail)]);
    });
    await expect(call).rejects.toBe(boom);
    expect(await codesOf(sibling)).toEqual(ENDED);
    expect(await rows()).toEqual([]);
  });

  scenario(
    'a late call begins afresh after a commit, and not after a rollback',
    async ({ tx, write, rows }) => {
      const [afterCommit, afterRollback] = [later(), later()];
      await tx(() => afterCommit.schedule(() => tx(() => write('a'))));
      await tx(() => (afterRollback.schedule(() => tx(() => write('b'))), fail())).catch(ignore);
      await afterCommit.run();
      expect(await codesOf(afterRollback.run())).toEqual(ENDED);
      expect(await rows()).toEqual(['a']);
    },
  );

  scenarioIf(is('postgresql'))(
    'a call that comes during COMMIT waits for the answer',
    async ({ tx, query, write, rows }) => {
      const run = async (id: string, values: string) => {
        let call!: Promise<unknown>;
        await tx(async () => {
          await query(`INSERT INTO deferred VALUES ${values}`);
          call = (async () => {
            // No socket is read between microtasks, so this is past the body's end and before the answer.
            for (let ticks = 0; ticks < 20; ticks++) await Promise.resolve();
            await tx(() => write(id));
          })();
          call.catch(ignore);
        }).catch(ignore);
        return call;
      };
      await run('a', '(1)');
      expect(await codesOf(run('b', '(2), (2)'))).toEqual(ENDED);
      expect(await rows()).toEqual(['a']);
    },
  );

  scenarioIf(hasSavepoints)(
    "a savepoint's late call joins the parent, unless it was undone",
    async (fixture) => {
      const { tx, savepoint, write, query, rows } = fixture;
      const [kept, undone, statement] = [later(), later(), later()];
      const call = tx(async () => {
        await savepoint(() => kept.schedule(() => tx(() => write('a'))));
        await savepoint(() => {
          undone.schedule(() => tx(() => write('b')));
          statement.schedule(() => write('c'));
          fail();
        }).catch(ignore);
        await kept.run();
        expect(await codesOf(undone.run())).toEqual(ENDED);
        expect(await codesOf(statement.run())).toEqual(ENDED);
        expect(await query('SELECT id FROM notes')).toEqual([{ id: 'a' }]);
        fail();
      });
      await expect(call).rejects.toBe(boom);
      expect(await rows()).toEqual([]);
    },
  );

  scenario('a late hook runs at once after a commit, and never after a rollback', async (fixture) => {
    const { db, tx, write, rows } = fixture;
    const [afterCommit, afterRollback] = [later(), later()];
    await tx(() => afterCommit.schedule(() => db.afterCommit(() => write('a'))));
    await tx(() => (afterRollback.schedule(() => db.afterCommit(() => write('b'))), fail())).catch(ignore);
    await afterCommit.run();
    await afterRollback.run();
    expect(await rows()).toEqual(['a']);
  });

  scenario('detached work is outside the transaction', async ({ tx, write, rows }) => {
    let work!: Promise<unknown>;
    await tx(async () => {
      work = detached(() => Promise.all([write('plain'), tx(() => write('own'))]));
      await write('a');
      fail();
    }).catch(ignore);
    await work;
    expect(await rows()).toEqual(['own', 'plain']);
  });

  for (const propagation of hasSavepoints ? (['join', 'savepoint'] as const) : (['join'] as const)) {
    scenario(`a ${propagation} call that nobody awaits is waited for`, async ({ tx, write, rows }) => {
      await tx(() => void tx(() => write('a').then(() => write('b')), { propagation }));
      expect(await rows()).toEqual(['a', 'b']);
    });

    scenarioIf(subject.isThorough)(
      `the wait for a ${propagation} call that nobody awaits has a limit`,
      async ({ tx, write, rows }) => {
        const resume = gate();
        let inner!: Promise<unknown>;
        const slow = async () => {
          await write('a');
          await resume;
          await write('b');
        };
        await expect(tx(() => void (inner = tx(slow, { propagation })))).rejects.toThrow('nobody awaited');
        resume.open();
        expect(await codesOf(inner)).toEqual(ENDED);
        expect(await rows()).toEqual([]);
      },
      { maxWaitMs: 700 },
    );
  }

  scenario('a joined call that nobody awaits still dooms the transaction', async ({ tx, write, rows }) => {
    const error = await failureOf(tx(() => void tx(() => write('half').then(fail)).catch(ignore)));
    expect(error.cause).toBe(boom);
    expect(await rows()).toEqual([]);
  });

  scenario(
    "a joined call that hasn't used the transaction by its end is refused as a whole",
    async (fixture) => {
      const { db, tx, savepoint, write, rows } = fixture;
      const uses = [
        () => write('statement'),
        () => tx(() => write('call')),
        () => savepoint(() => write('savepoint')),
        () => db.afterCommit(() => write('hook')),
      ];
      const refuseEach = async (enclosing: typeof savepoint) => {
        for (const use of uses) {
          const resume = gate();
          let inner!: Promise<unknown>;
          await enclosing(() => void (inner = tx(() => resume.then(use))));
          resume.open();
          expect(await codesOf(inner)).toEqual(ENDED);
        }
      };
      await refuseEach(tx);
      if (hasSavepoints) await tx(() => refuseEach(savepoint));
      expect(await rows()).toEqual([]);
    },
  );
}
