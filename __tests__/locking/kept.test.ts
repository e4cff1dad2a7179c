/** How each kind of hold passes to a transaction. */
import {
  AsyncExitStack,
  detached,
  lock,
  LockLostError,
  Mutex,
  ReadWriteLock,
  Semaphore,
  within,
} from 'context-decorators';
import { mayHaveCommitted } from 'context-decorators/transactions';
import { flush, gate } from '../support/gate.js';
import { fail } from '../support/recorder.js';
import { FakeDatabase } from './fake-database.js';
import { FakeProvider } from './fake-provider.js';
import { holdOf, keptIfUsed, limitOf, readWrites, type Hold } from './kinds.js';
import { scene, useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

let database: FakeDatabase;
beforeEach(() => {
  database = new FakeDatabase();
});

const nothing = () => undefined;
const query = () => database.query();
const tx: FakeDatabase['tx'] = (...args) => database.tx(...args);
const isFree = (hold: Hold) =>
  detached(() => hold(nothing, { ifBusy: 'throw' })).then(
    () => true,
    () => false,
  );
const outcomesOf = async (...calls: Promise<unknown>[]) =>
  (await Promise.allSettled(calls)).map((call) =>
    call.status === 'fulfilled' ? 'done' : (call.reason as Error).name,
  );

describe.each(Object.entries(keptIfUsed))('%s', (_, make) => {
  let hold: Hold;
  beforeEach(() => {
    hold = make('k');
  });

  test('loses no update between two transactions', async () => {
    let saved = 0;
    const addOne = () =>
      tx(async () => {
        const read = (await hold(() => query().then(() => saved))) as number;
        await flush();
        saved = read + 1;
      });
    await Promise.all([addOne(), addOne()]);
    expect(saved).toBe(2);
  });

  test.each(['COMMIT', 'ROLLBACK'])(
    'stays taken until the %s has been answered, also from a savepoint',
    async (end) => {
      const answer = gate();
      database.beforeEnd = () => answer;
      const call = tx(async () => {
        await database.savepoint(() => hold(query).then(() => fail('undone'))).catch(nothing);
        if (end === 'ROLLBACK') fail('body');
      }).catch(nothing);
      await flush();
      expect(await isFree(hold)).toBe(false);
      answer.open();
      await call;
      expect([database.log, await isFree(hold)]).toEqual([[end], true]);
    },
  );

  test('ends with a body that left the transaction alone, while parallel work used it', async () => {
    await tx(async () => {
      await Promise.all([hold(flush), query(), flush().then(query)]);
      expect(await isFree(hold)).toBe(true);
    });
  });

  test("ends with a body that used only a 'new' transaction", async () => {
    await tx(async () => {
      await hold(() => tx(query, { propagation: 'new' }));
      expect(await isFree(hold)).toBe(true);
    });
  });

  test('once kept, serves the later holds of its transaction in turn, ahead of others', async () => {
    const { log, body, finish } = scene();
    const call = tx(async () => {
      await hold(query);
      void detached(() => hold(() => body('outside')));
      await Promise.all(['a', 'b'].map((name) => hold(() => body(name))));
    });
    await finish('outside', 'b', 'a');
    await call;
    expect(log.join()).toBe('a in,a out,b in,b out,outside in,outside out');
  });

  test('until it is kept, lets no hold of its transaction pass an earlier caller', async () => {
    const { log, body, finish } = scene();
    const call = tx(() =>
      Promise.all([
        hold(() => body('a')),
        detached(() => hold(() => body('outside'))),
        hold(() => body('b')),
      ]),
    );
    await finish('b', 'outside', 'a');
    await call;
    expect(log.join()).toBe('a in,a out,outside in,outside out,b in,b out');
  });

  test.each(['one after the other', 'nested'])('in opposite orders, %s, is a deadlock', async (way) => {
    const other = make('other');
    const both = (first: Hold, second: Hold) =>
      tx(() =>
        way === 'nested'
          ? first(() => flush().then(() => second(query)))
          : first(query)
              .then(flush)
              .then(() => second(query)),
      );
    expect(await outcomesOf(both(hold, other), both(other, hold))).toEqual(['done', 'DeadlockError']);
  });

  test.each(['a transaction', 'none'])(
    'is in a deadlock with a holder outside any transaction, whose body waits in %s',
    async (inner) => {
      const other = make('other');
      const bothHeld = gate();
      const asking = () => bothHeld.then(() => hold(query));
      const calls = outcomesOf(
        other(() => (inner === 'none' ? bothHeld.then(() => hold(nothing)) : tx(asking))),
        tx(async () => {
          await hold(query);
          await bothHeld;
          await other(query);
        }),
      );
      await flush();
      bothHeld.open();
      await flush();
      expect((await Promise.race([calls, Promise.resolve(['hangs'])])).sort()).toEqual([
        'DeadlockError',
        'done',
      ]);
    },
  );

  test('is in a deadlock with a holder outside any transaction before it is kept, too', async () => {
    const other = make('other');
    const bothHeld = gate();
    const calls = outcomesOf(
      other(() => bothHeld.then(() => hold(nothing))),
      tx(() => hold(() => bothHeld.then(() => other(nothing)))),
    );
    await flush();
    bothHeld.open();
    await flush();
    expect((await Promise.race([calls, Promise.resolve(['hangs'])])).sort()).toEqual([
      'DeadlockError',
      'done',
    ]);
  });

  test('closes a cycle only at the moment when it is kept', async () => {
    for (const last of [nothing, query]) {
      const [other, ready] = [make('other'), gate()];
      const second = tx(() =>
        other(query)
          .then(flush)
          .then(() => hold(nothing)),
      );
      const first = tx(() => Promise.all([hold(() => ready.then(last)), other(nothing)]));
      const outcomes = outcomesOf(first, second);
      await flush().then(flush);
      ready.open();
      expect(await outcomes).toEqual(['done', last === query ? 'DeadlockError' : 'done']);
    }
  });

  test('refuses a plain read in its body after the snapshot, and no other statement', async () => {
    const read = () => database.query('SELECT n FROM t');
    const repeatable = (body: () => unknown) => tx(body, { isolation: 'repeatable read' });
    const outcomes = await outcomesOf(
      repeatable(() => read().then(() => hold(read))),
      repeatable(() => read().then(() => hold(() => database.query('SELECT n FROM t FOR UPDATE')))),
      repeatable(() => read().then(() => Promise.all([make('a')(flush), read()]))),
      repeatable(async (own = make('b')) => own(read).then(() => own(read))),
    );
    expect(outcomes).toEqual(['TypeError', 'done', 'done', 'done']);
  });
});

test('parallel transactions inside one holder are refused a read from before their turn', async () => {
  const read = () => database.query('SELECT n FROM t');
  const inner = () =>
    tx(() => read().then(() => within(lock('k'), () => read().then(() => jest.advanceTimersByTime(1)))), {
      isolation: 'repeatable read',
    });
  await within(lock('k'), async () => {
    expect(await outcomesOf(inner(), inner())).toEqual(['done', 'TypeError']);
    expect(await outcomesOf(inner())).toEqual(['done']);
  });
});

test("a job that a Mutex's body doesn't await closes no cycle among calls alone", async () => {
  const [a, b] = [keptIfUsed.Mutex('a'), keptIfUsed.Mutex('b')];
  const [asked, finished] = [gate(), gate()];
  let job: Promise<unknown> | undefined;
  const calls = outcomesOf(
    b(() => asked.then(() => a(nothing))),
    a(() => ((job = b(nothing)), asked.open(), finished)),
  );
  await flush();
  finished.open();
  expect(await calls).toEqual(['done', 'done']);
  await job;
});

test('a hold of several permits ends with its body', async () => {
  const semaphore = new Semaphore(2);
  const limit = limitOf(2, 'k');
  await tx(async () => {
    await within(semaphore.hold({ weight: 2 }), query);
    await Promise.all([limit(query), limit(query)]);
    expect([semaphore.available, await isFree(limit)]).toEqual([2, true]);
  });
});

test.each([nothing, query])(
  'a Mutex on an exit stack is kept if its transaction is used meanwhile (%#)',
  async (use) => {
    const mutex = new Mutex();
    await tx(async () => {
      await within(new AsyncExitStack(), (stack) => stack.enterContext(mutex.hold()).then(use));
      expect(mutex.available).toBe(use === query ? 0 : 1);
    });
    expect(mutex.available).toBe(1);
  },
);

test.each([nothing, query])(
  "a Mutex inside a user's own manager is kept if its transaction is used meanwhile (%#)",
  async (use) => {
    const mutex = new Mutex();
    const hold = mutex.hold();
    await tx(async () => {
      await query();
      await within({ enter: () => hold.enter(), exit: () => hold.exit() }, async () => await use());
      expect(mutex.available).toBe(use === query ? 0 : 1);
    });
  },
);

test('a job that a Mutex queues for itself inside a transaction waits, and is counted', async () => {
  const mutex = new Mutex();
  await tx(async () => {
    const [job, waiting] = await within(mutex.hold(), () => [
      within(mutex.hold(), () => 'ran'),
      mutex.waiting,
    ]);
    expect([await job, waiting]).toEqual(['ran', 1]);
  });
});

test('one read manager that serves two transactions is kept by the one that used its own', async () => {
  const { body, finish } = scene();
  const readWrite = new ReadWriteLock();
  const [read, write] = [readWrite.read(), holdOf((waiting) => readWrite.write(waiting))];
  void tx(() => within(read, () => body('user', query)).then(() => body("user's end")));
  void tx(() => within(read, () => body('idler')).then(() => body("idler's end")));
  await finish('user', 'idler');
  const before = await isFree(write);
  await finish("user's end");
  expect([before, await isFree(write)]).toEqual([false, true]);
  await finish("idler's end");
});

describe.each(Object.entries(readWrites))('readers and writers: %s', (_, make) => {
  let read: Hold;
  let write: Hold;
  beforeEach(() => {
    [read, write] = make('k');
  });

  test('a writer waits for the commit of a transaction that wrote under a read lock', async () => {
    database.beforeEnd = flush;
    await Promise.all([tx(() => read(query)), flush().then(() => write(() => database.log.push('writer')))]);
    expect(database.log).toEqual(['COMMIT', 'writer']);
  });

  test('the readers of one transaction wait together, and run together', async () => {
    const { log, body, finish } = scene();
    void write(() => body('writer'));
    const call = tx(() => Promise.all(['a', 'b'].map((name) => read(() => body(name)))));
    await finish('writer');
    expect(log).toEqual(['writer in', 'writer out', 'a in', 'b in']);
    await finish('a', 'b');
    await call;
  });

  test("a transaction's reader goes on to write once the other readers have left, ahead of a waiting writer", async () => {
    const { log, body, finish } = scene();
    void read(() => body('reader'));
    const call = tx(async () => {
      await read(query);
      void detached(() => write(() => body('writer')));
      await write(() => body('upgrade', query));
      expect(await isFree(read)).toBe(false);
    });
    await finish('writer', 'upgrade', 'reader');
    await call;
    expect(log.join()).toBe('reader in,reader out,upgrade in,upgrade out,writer in,writer out');
  });

  test('two readers that both go on to write are a deadlock', async () => {
    const upgrade = () =>
      tx(() =>
        read(query)
          .then(flush)
          .then(() => write(query)),
      );
    expect(await outcomesOf(upgrade(), upgrade())).toEqual(['done', 'DeadlockError']);
  });

  test('a cycle is found through one of several readers, and through a reader behind a writer', async () => {
    const { log, body, watch, finish } = scene();
    const other = holdOf(() => lock('other'));
    void read(() => body('bystander'));
    watch(
      'first',
      tx(() => read(query).then(() => body('first', () => other(nothing)))),
    );
    await flush();
    void write(nothing);
    watch(
      'second',
      tx(() => other(() => read(nothing))),
    );
    await finish('first', 'bystander');
    expect(log).toEqual(['bystander in', 'first in', 'first DeadlockError', 'bystander out']);
  });
});

test.each(['above', 'inside'])(
  'a lost lease with reentrant: false rolls back the transaction, with the lock %s',
  async (order) => {
    const provider = new FakeProvider();
    const contexts = [lock('k', { provider, reentrant: false }), database.db.transaction()];
    const call = within(order === 'above' ? contexts : contexts.reverse(), async () => provider.lose('k'));
    const error = await call.catch((each: unknown) => each);
    expect([error, database.log, mayHaveCommitted(error)]).toEqual([
      expect.any(LockLostError),
      ['ROLLBACK'],
      false,
    ]);
  },
);
