/** What `@idempotent` must do on every driver and database. */
import { setTimeout as sleep } from 'node:timers/promises';
import { locked, within } from 'context-decorators';
import {
  createIdempotencyTable,
  idempotent,
  IdempotencyBusyError,
  IdempotencyMismatchError,
} from 'context-decorators/idempotency';
import { Transactions, type Driver, type TransactionOptions } from 'context-decorators/transactions';
import { gate } from '../support/gate.js';
import { eventually } from '../support/servers.js';
import { sized } from '../support/size.js';
import type { Observer, TestDatabase } from '../transactions/support/databases.js';
import { sweepingKeys } from './sweeping-keys.js';

/** One process's connection to the database. */
export interface Client {
  driver: Driver<unknown>;
  /** Adds a row to `notes` through the library, in the current transaction. */
  write(id: string, db: Transactions): PromiseLike<unknown>;
  /** Returns the rows of `notes` as the library returns them, as plain data. */
  read(db: Transactions): PromiseLike<unknown>;
  close(): unknown;
}

export interface Subject {
  name: string;
  database: TestDatabase;
  connect: (url: string) => Client | Promise<Client>;
  /** The cases in which two processes meet. They test the database's statements, so one driver for each is enough. */
  meetsOthers?: boolean;
  /** The number of parallel repeats. */
  crowd?: number;
  hasOneConnection?: boolean;
}

type Options = Pick<TransactionOptions, 'isolation' | 'retries'> & {
  ttlMs?: number;
  maxWaitMs?: number;
  propagation?: 'savepoint' | 'new';
};

let lastNote = 0;

export function idempotencyCases(subject: Subject) {
  const { name, database, connect, meetsOthers = false, crowd = 20, hasOneConnection } = subject;
  const { kind } = database;
  const isolations = {
    postgresql: ['read committed', 'repeatable read', 'serializable'],
    mysql: ['read committed', 'repeatable read', 'serializable'],
    mongodb: [undefined, 'repeatable read'],
    sqlite: [undefined],
  }[kind] as Options['isolation'][];
  let observer: Observer;
  let here: Client;
  let there: Client;
  const noteCount = async () => (await observer.observe('SELECT id FROM notes')).length;
  const recordCount = async () => (await observer.observe('SELECT id FROM idempotent_calls')).length;

  function payments(client: Client, { maxWaitMs = 50_000, ...options }: Options = {}) {
    class Payments {
      readonly db = new Transactions(client.driver, { maxWaitMs });

      @idempotent({
        name: 'pay',
        scope: 'global',
        key: ({ args: [key] }) => key,
        fingerprint: ({ args: [, cents = 5] }) => cents,
        ...options,
      })
      async pay(key: string, cents = 5, step?: () => unknown) {
        const note = `note-${++lastNote}`;
        await client.write(note, this.db);
        await step?.();
        return { note, cents: BigInt(cents), at: new Date(lastNote), text: `'"\\\0é😀 ${key.slice(0, 50)}` };
      }
    }
    return new Payments();
  }

  /** Starts a first call, and returns once its body has written. */
  async function paused(service: ReturnType<typeof payments>, key: string) {
    const [started, resume] = [gate(), gate()];
    const call = service.pay(key, 5, () => (started.open(), resume));
    await Promise.race([started, call]);
    return { call, resume };
  }

  /** On MongoDB a repeat doesn't wait on the server, but asks again. */
  async function untilOneWaits() {
    const waiting = {
      postgresql: `SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`,
      mysql: `SELECT 1 FROM information_schema.processlist WHERE db = DATABASE() AND info LIKE 'INSERT IGNORE%'`,
    }[kind as string];
    if (waiting) await eventually(async () => (await observer.observe(waiting)).length > 0);
  }

  describe(`@idempotent on ${name}`, () => {
    let missingTable: unknown;
    beforeAll(async () => {
      observer = await database.open();
      here = await connect(observer.url);
      if (meetsOthers) there = await connect(observer.url);
      missingTable = await payments(here)
        .pay('k')
        .catch((error: unknown) => error);
      const clients = meetsOthers ? [here, there, here, there] : [here];
      await Promise.all(clients.map(({ driver }) => createIdempotencyTable(new Transactions(driver))));
      await createIdempotencyTable(new Transactions(here.driver));
    }, 300_000);
    beforeEach(async () => {
      await observer.reset();
      await observer.observe('DELETE FROM idempotent_calls');
    });
    afterAll(async () => {
      await here.close();
      if (meetsOthers) await there.close();
      await observer.close();
    });

    test('a missing table is an error that names the fix', () => {
      expect(missingTable).toMatchObject({
        message: expect.stringContaining('createIdempotencyTable') as unknown,
      });
    });

    test('a repeat gets an equal result and writes nothing, whatever the key holds', async () => {
      const service = payments(here);
      const keys = ['k', 'K', 'k ', `'; DROP TABLE notes; --\0`, '$where', 'x'.repeat(1_000_000)];
      for (const key of keys) expect(await service.pay(key)).toStrictEqual(await service.pay(key));
      await expect(service.pay('k', 6)).rejects.toThrow(IdempotencyMismatchError);
      expect([await noteCount(), await recordCount()]).toEqual([keys.length, keys.length]);
    });

    test('a call that throws, or whose caller rolls back, stores nothing', async () => {
      const service = payments(here);
      await expect(service.pay('k', 5, () => Promise.reject(new Error('declined')))).rejects.toThrow(
        'declined',
      );
      await within(service.db.transaction({ rollbackIf: () => true }), async () => {
        const [first, repeat] = await Promise.all([service.pay('k'), service.pay('k')]);
        expect(repeat).toEqual(first);
      });
      expect([await noteCount(), await recordCount()]).toEqual([0, 0]);
    });

    test('the commit of its caller waits for a call that nobody awaits', async () => {
      const service = payments(here);
      let call: Promise<unknown> | undefined;
      await within(service.db.transaction(), () => void (call = service.pay('k')));
      const counts = [await noteCount(), await recordCount()];
      expect(await call).toEqual(await service.pay('k'));
      expect(counts).toEqual([1, 1]);
    });

    test("the library's rows come back equal", async () => {
      class Notes {
        readonly db = new Transactions(here.driver);

        @idempotent({ name: 'list', scope: 'global', key: () => 'k' })
        async list() {
          await here.write('a', this.db);
          return await here.read(this.db);
        }
      }
      const results = [await new Notes().list(), await new Notes().list()];
      expect(results.map((rows) => JSON.stringify(rows))).toEqual(Array(2).fill('[{"id":"a"}]'));
    });

    if (kind !== 'mongodb') {
      test("under a savepoint a failure or a mismatch leaves the caller's transaction usable", async () => {
        const service = payments(here, { propagation: 'savepoint' });
        await within(service.db.transaction(), async () => {
          await expect(service.pay('k', 6, () => Promise.reject(new Error('declined')))).rejects.toThrow(
            'declined',
          );
          const [first, repeat] = await Promise.all([service.pay('k'), service.pay('k')]);
          expect(repeat).toEqual(first);
          await expect(service.pay('k', 6)).rejects.toThrow(IdempotencyMismatchError);
        });
        expect([await noteCount(), await recordCount()]).toEqual([1, 1]);
      });
    }

    test('a read-only caller is refused, and nothing is saved', async () => {
      const service = payments(here);
      const call = within(service.db.transaction({ readOnly: true }), () => service.pay('k'));
      await expect(call).rejects.toThrow(/read.?only/i);
      expect([await noteCount(), await recordCount()]).toEqual([0, 0]);
    });

    test('an expired key runs again, with any arguments, and is then remembered anew', async () => {
      const first = await payments(here, { ttlMs: 1 }).pay('k');
      const service = payments(here);
      await eventually(() =>
        service.pay('k', 6).catch((error: unknown) => expect(error).toBeInstanceOf(IdempotencyMismatchError)),
      );
      expect((await service.pay('k', 6)).note).not.toBe(first.note);
      expect([await noteCount(), await recordCount()]).toEqual([2, 1]);
    });

    if (kind !== 'mongodb') {
      test('some calls delete expired records, and no others', async () => {
        const expired = Array.from({ length: 300 }, (_, id) => `('${id}', '', '1', 1)`);
        const service = payments(here);
        await service.pay('alive');
        await observer.observe(`INSERT INTO idempotent_calls VALUES ${expired.join()}`);
        const [first, second] = sweepingKeys('pay');
        await service.pay(first);
        expect(await recordCount()).toBe(302 - 256);
        await service.pay(second);
        expect(await recordCount()).toBe(3);
      });
    }

    test.each(meetsOthers ? isolations : [undefined])(
      'parallel repeats at isolation %s have one effect, and leave the pool usable',
      async (isolation) => {
        const services = (meetsOthers ? [here, there] : [here]).map((client) =>
          payments(client, { isolation }),
        );
        const { call, resume } = await paused(services[0], 'k');
        const repeats = Array.from({ length: crowd }, (_, index) =>
          services[index % services.length].pay('k'),
        );
        if (!hasOneConnection)
          for (const [index, service] of services.entries()) await service.pay(`other ${index}`);
        resume.open();
        expect(await Promise.all(repeats)).toEqual(Array(crowd).fill(await call));
        expect(await noteCount()).toBe(hasOneConnection ? 1 : 1 + services.length);
      },
    );

    if (!meetsOthers) return;

    test.each(isolations)('calls with different keys do not conflict at isolation %s', async (isolation) => {
      const service = payments(here, { isolation });
      const count = Math.min(3 * crowd, sized(60, 600));
      await Promise.all(Array.from({ length: count }, (_, index) => service.pay(`k${index}`)));
      expect(await noteCount()).toBe(count);
    });

    test.each(isolations)(
      'a repeat from another process runs if the first call rolls back, at isolation %s',
      async (isolation) => {
        const { call, resume } = await paused(payments(here, { isolation }), 'k');
        const repeats = Promise.all([there, here].map((client) => payments(client, { isolation }).pay('k')));
        await untilOneWaits();
        resume.fail(new Error('declined'));
        await expect(call).rejects.toThrow('declined');
        const [one, other] = await repeats;
        expect([one, await noteCount()]).toEqual([other, 1]);
      },
    );

    test('a repeat from another process gives up after maxWaitMs', async () => {
      const { call, resume } = await paused(payments(here), 'k');
      await expect(payments(there, { maxWaitMs: 1000 }).pay('k'))
        .rejects.toThrow(IdempotencyBusyError)
        .finally(resume.open);
      expect(await payments(there).pay('k')).toEqual(await call);
    });

    test('a repeat in an open transaction holds up no other repeat', async () => {
      const service = payments(here);
      const first = await service.pay('k');
      await within(service.db.transaction(), async () => {
        await service.pay('k');
        expect(await payments(there, { maxWaitMs: 2000 }).pay('k')).toEqual(first);
      });
    });

    test.each(isolations)(
      'an expired key runs once for calls from two processes, at isolation %s',
      async (isolation) => {
        await payments(here, { ttlMs: 1 }).pay('k');
        await sleep(5);
        const results = await Promise.all(
          [here, there, here, there].map((client) => payments(client, { isolation }).pay('k')),
        );
        expect([results, await noteCount()]).toEqual([Array(4).fill(results[0]), 2]);
      },
    );

    test("a 'new' call is remembered although its caller rolls back", async () => {
      const service = payments(here, { propagation: 'new' });
      const first = await within(service.db.transaction({ rollbackIf: () => true }), () => service.pay('k'));
      expect([await service.pay('k'), await noteCount()]).toEqual([first, 1]);
    });

    test('a read under a lock below it sees the latest rows, or is refused', async () => {
      const { db } = payments(here);
      class Notes {
        @idempotent({ name: 'list', scope: 'global', key: () => 'k', db: () => db })
        async list() {
          await payments(there).pay('meanwhile');
          return await this.read();
        }
        @locked()
        async read() {
          return await here.read(db);
        }
      }
      // Only on MongoDB does the claim take a snapshot at the default isolation.
      if (kind === 'mongodb') await expect(new Notes().list()).rejects.toThrow(/Put @locked above/);
      else expect(await new Notes().list()).toHaveLength(1);
    });

    // Prisma on its own connections can't cancel a statement, so there the whole transaction is lost.
    if (kind !== 'mongodb' && !name.startsWith('Prisma')) {
      test('a repeat under a savepoint gives up after maxWaitMs, and its caller goes on', async () => {
        const { call, resume } = await paused(payments(here), 'k');
        const service = payments(there, { propagation: 'savepoint', maxWaitMs: 500 });
        await within(service.db.transaction(), async () => {
          await expect(service.pay('k')).rejects.toThrow(IdempotencyBusyError);
          await service.pay('other');
        }).finally(resume.open);
        await call;
        expect(await noteCount()).toBe(2);
      });
    }

    if (kind === 'mysql') return;

    test('the conflict of a repeat that joined goes to the outermost retries, or is IdempotencyBusyError', async () => {
      const service = payments(there);
      const afterSnapshot = (key: string, retries: number) => {
        let first: Promise<unknown> | undefined;
        return within(service.db.transaction({ isolation: 'repeatable read', retries }), async () => {
          await there.write(`before-${++lastNote}`, service.db);
          await (first ??= payments(here).pay(key));
          expect(await service.pay(key)).toEqual(await first);
        });
      };
      await expect(afterSnapshot('a', 0)).rejects.toThrow(IdempotencyBusyError);
      await afterSnapshot('b', 1);
      expect(await noteCount()).toBe(3);
    });
  });
}
